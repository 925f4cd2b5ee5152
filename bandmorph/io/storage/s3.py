"""s3fs, with every request retried and bounded in time. Importing this needs the `s3` extra."""

import asyncio
import io
import time
from typing import Any

from botocore.exceptions import ClientError
from fsspec.asyn import sync_wrapper
from s3fs import S3FileSystem

from bandmorph.io.storage import remote
from bandmorph.io.storage.retries import retried_async

SMALLEST_PART = 50 * 2**20
MOST_PARTS = 10_000


class _Upload(io.BytesIO):
    """A request's body, which knows when it last moved. aiohttp has no time-out for sending."""

    def __init__(self, content: bytes) -> None:
        super().__init__(content)
        self._moved = time.monotonic()

    def read(self, size: int | None = -1) -> bytes:
        self._moved = time.monotonic()
        return super().read(size)

    async def unless_stalled(self, request: "asyncio.Task[Any]") -> Any:
        try:
            while (left := self._moved + remote.STALL_SECONDS - time.monotonic()) > 0:
                if (await asyncio.wait([request], timeout=left))[0]:
                    return request.result()
            raise TimeoutError
        finally:
            request.cancel()


class S3(S3FileSystem):
    """When it gives up, its error is no OSError, which s3fs would take for a missing folder."""

    cachable = False
    retries = 1  # s3fs's own cover neither 500 nor 503, and the counts would multiply

    @staticmethod
    def part_size(total: int) -> int:
        """The one size of all parts of an upload but the last, as some servers demand."""
        return max(SMALLEST_PART, -(-total // MOST_PARTS))

    async def _attempt(self, method: str, *defaults: object, **request: Any) -> Any:
        if request.get("Body"):
            request["Body"] = body = _Upload(request["Body"])
            sending = asyncio.create_task(super()._call_s3(method, *defaults, **request))
            return await body.unless_stalled(sending)
        reply = await super()._call_s3(method, *defaults, **request)
        if method == "delete_objects" and reply.get("Errors"):  # these come with status 200
            raise ClientError({"Error": reply["Errors"][0]}, method)
        return reply

    async def _call_s3(self, method: str, *defaults: object, **request: Any) -> Any:
        place = f"s3://{request.get('Bucket')}/{request.get('Key') or request.get('Prefix', '')}"
        return await retried_async(place, lambda: self._attempt(method, *defaults, **request))

    call_s3 = sync_wrapper(_call_s3)

    async def _cat_file(
        self, path: str, start: int | None = None, end: int | None = None, **_: object
    ) -> bytes:
        """One request, which is made again also if its reply breaks off."""
        bucket, key, _version = self.split_path(path)
        request = {"Bucket": bucket, "Key": key, **self.req_kw}
        if start is not None or end is not None:
            request["Range"] = await self._process_limits(path, start, end)

        async def attempt() -> bytes:
            body = (await self._attempt("get_object", **request))["Body"]
            try:
                return await body.read()
            finally:
                body.close()

        return await retried_async(f"s3://{bucket}/{key}", attempt)

    async def _lsdir(self, path: str, *more: object, **options: object) -> Any:
        listing = super()._lsdir  # which in older releases does not go through _call_s3
        return await retried_async(f"s3://{path}", lambda: listing(path, *more, **options))

    async def _copy_managed(self, path1: str, path2: str, size: int, **options: object) -> None:
        await super()._copy_managed(path1, path2, size, block=self.part_size(size), **options)

    async def _endpoint_in_use(self) -> str:
        return (await self.set_session()).meta.endpoint_url

    endpoint_in_use = sync_wrapper(_endpoint_in_use)

    async def _gdal_settings(self) -> dict[str, str]:
        """What botocore found in the environment, a profile or a role, in GDAL's words."""
        client = await self.set_session()
        settings = remote.gdal_endpoint(client.meta.endpoint_url)
        if (client.meta.config.s3 or {}).get("addressing_style") == "virtual":
            settings["AWS_VIRTUAL_HOSTING"] = "TRUE"
        if client.meta.region_name not in (None, "aws-global"):
            settings["AWS_REGION"] = client.meta.region_name
        if bundle := self.session.get_config_variable("ca_bundle"):
            settings["GDAL_CURL_CA_BUNDLE"] = bundle
        if not self.anon and (credentials := await self.session.get_credentials()):
            keys = await credentials.get_frozen_credentials()  # renewed if they are to expire
            settings["AWS_ACCESS_KEY_ID"] = keys.access_key
            settings["AWS_SECRET_ACCESS_KEY"] = keys.secret_key
            settings["AWS_SESSION_TOKEN"] = keys.token or ""
        return settings

    gdal_settings = sync_wrapper(_gdal_settings)
