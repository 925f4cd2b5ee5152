"""The real S3 server, behind a proxy that fails requests."""

import json
import logging
import os
import re
import subprocess
import sys
from dataclasses import dataclass
from urllib.request import Request, urlopen

import pytest
import rasterio
import rasterio.shutil
from numpy.testing import assert_array_equal

import bandmorph as bm
from bandmorph.cli import main
from bandmorph.io.output import Destination, published, recorded
from bandmorph.io.storage import remote, retries, s3
from bandmorph.io.storage.folders import RemoteFolder
from tests.io.inputs import pixels, tiled, write_raster
from tests.io.output.writing import RECORD, pixels_of, raster, write
from tests.io.storage import proxy as proxy_program
from tests.services import ACCESS_KEY, SECRET_KEY, s3_bucket, s3_server  # noqa: F401

pytestmark = pytest.mark.s3

VALUES = pixels((4, 200, 200))
FAULTS = [500, 503, "reset", "lost", "cut"]


@dataclass
class Proxy:
    url: str

    def fail(self, *faults, rate=1, **rule):
        rule |= {"faults": faults, "rate": rate if faults else 0}
        urlopen(Request(f"{self.url}/rule", json.dumps(rule).encode(), method="PUT")).close()

    @property
    def log(self):
        with urlopen(f"{self.url}/log") as reply:
            return json.load(reply)

    @property
    def failed(self):
        return [line for line, fault, _ in self.log if fault]


@pytest.fixture(scope="module")
def running_proxy(s3_server):  # noqa: F811
    command = [sys.executable, "-I", proxy_program.__file__, s3_server.url.rpartition(":")[2]]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        yield Proxy(f"http://127.0.0.1:{int(process.stdout.readline())}")
        process.kill()


@pytest.fixture
def bucket(s3_bucket):  # noqa: F811
    return s3_bucket


@pytest.fixture(autouse=True)
def proxy(running_proxy, bucket, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", running_proxy.url)
    monkeypatch.setattr(retries, "FIRST_DELAY_SECONDS", 0.001)
    monkeypatch.setattr(retries, "_warned", {})
    monkeypatch.setattr(retries, "_given_up", {})
    running_proxy.fail()
    return running_proxy


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(remote, "STALL_SECONDS", 1)
    monkeypatch.setattr(retries, "WARN_SECONDS", 0.5)
    monkeypatch.setattr(remote, "_filesystems", {})


def upload(path, bucket):
    RemoteFolder(bucket).put(path.name, path.read_bytes())
    return f"{bucket}/{path.name}"


@pytest.fixture
def scene(tmp_path, bucket):
    return upload(write_raster(tmp_path / "a.tif", VALUES, **tiled(32)), bucket)


def download(url, folder):
    filesystem, path = remote.filesystem(url)
    for key in filesystem.find(path):
        file = folder / key.removeprefix(path.rpartition("/")[0] + "/")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(filesystem.cat_file(key))
    return folder / url.rpartition("/")[2]


@pytest.mark.parametrize(("source", "output"), [("a.tif", "a.zarr"), ("a.zarr", "a.tif")])
def test_a_job_ends_with_the_right_bits_though_one_request_in_twenty_fails(
    proxy, scene, bucket, tmp_path, source, output
):
    bm.write(bm.read(scene), f"{bucket}/a.zarr", chunks=128)
    write(raster(), f"{bucket}/out/{output}")
    job = bm.Job(
        input=f"{bucket}/*{source}",
        output=f"{bucket}/out/{output}",
        steps=[{"opening_by_reconstruction": {"footprint": 3}}],
        chunks=80,
        overwrite=True,
        scratch=f"{bucket}/scratch",
        report=f"{bucket}/report.json",
    )
    proxy.fail(*FAULTS, rate=0.05, seed=int(os.environ.get("BANDMORPH_TEST_SEED", 0)))
    (first,), (second,) = job.run().scenes, job.run().scenes
    assert (first["status"], first["error"], second["status"]) == ("done", None, "skipped")
    assert len(proxy.failed) >= 5
    proxy.fail()
    result = download(f"{bucket}/out/{output}", tmp_path / "fetched")
    assert_array_equal(pixels_of(result), bm.opening_by_reconstruction(VALUES, 3))
    filesystem, prefix = remote.filesystem(bucket)
    assert not [key for key in filesystem.find(prefix) if re.search("scratch|/lock|/job-", key)]


@pytest.mark.parametrize(
    "match",
    ["HEAD .*/a.tif", "GET .*/a.tif", "list-type.*out.tif", "GET .*/out.tif", "PUT .*/lock"],
)
def test_a_lasting_fault_exits_with_1_and_a_later_run_succeeds(proxy, scene, bucket, capsys, match):
    command = ["erosion", scene, "-o", f"{bucket}/out.tif"]
    proxy.fail(503, match=match)
    assert main(command) == 1
    message = capsys.readouterr().err
    assert "Gave up on" in message and "503" in message
    assert retries.ATTEMPTS <= len(proxy.failed) <= 10 * retries.ATTEMPTS
    proxy.fail()
    assert main(command) == 0


def test_a_job_takes_no_fault_for_a_missing_or_changed_file(proxy, scene, bucket, tmp_path):
    settings = {"input": f"{bucket}/*.tif", "output": f"{bucket}/out/a.tif", "steps": ["erosion"]}
    job = tmp_path / "job.json"
    job.write_text(json.dumps(settings | {"report": f"{bucket}/report.json"}))
    assert main(["run", str(job)]) == 0
    for match in ("list-type", "/out/a.tif", r"HEAD .*\w{32}/a.tif", "report.json"):
        proxy.fail(500, match=match)
        assert main(["run", str(job)]) == 1
        assert not [line for line, *_ in proxy.log if "bandmorph/" in line]  # nothing was redone


def test_a_server_that_was_given_up_is_not_waited_for_again_until_it_answers(proxy, bucket):
    def attempts():
        proxy.fail(503)
        with pytest.raises(bm.RunError, match="Gave up"):
            RemoteFolder(bucket).get("key")
        return len(proxy.failed)

    assert [attempts(), attempts()] == [retries.ATTEMPTS, 2]
    proxy.fail()
    RemoteFolder(bucket).sizes()
    assert attempts() == retries.ATTEMPTS


def test_a_refusal_is_not_retried_and_exits_with_2(proxy, scene, bucket):
    proxy.fail(403)
    assert main(["erosion", scene, "-o", f"{bucket}/out.tif"]) == 2
    assert len(proxy.failed) == 1


@pytest.mark.parametrize("level", [logging.WARNING, logging.CRITICAL])
@pytest.mark.parametrize("fault", [503, "reset"])
def test_a_mask_that_gdal_cannot_fetch_is_not_taken_for_absent(
    proxy, bucket, tmp_path, caplog, fault, level
):
    valid = VALUES[0] > 60
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False):
        upload(write_raster(tmp_path / "a.tif", VALUES, edit=lambda f: f.write_mask(valid)), bucket)
    upload(tmp_path / "a.tif.msk", bucket)
    caplog.set_level(level, "rasterio")
    proxy.fail(fault, match=r"\.msk", times=5)  # more than GDAL tries by itself
    mask = bm.read(f"{bucket}/a.tif").valid
    proxy.fail(fault, match=r"\.msk", times=5)
    assert_array_equal(mask, valid)
    assert len(proxy.failed) == 5


@pytest.mark.parametrize("name", ["a.tif", "a.tif.aux.xml"])
def test_metadata_whose_transfer_is_cut_is_fetched_again(proxy, bucket, tmp_path, name):
    def describe(file):
        file.update_tags(long="x" * 12000, last="kept")

    upload(write_raster(tmp_path / "a.tif", VALUES[:1, :9, :9], edit=describe), bucket)
    band = '<PAMRasterBand band="1"><NoDataValue>7</NoDataValue></PAMRasterBand>'
    RemoteFolder(bucket).put("a.tif.aux.xml", f"<PAMDataset>{band}</PAMDataset>".encode())
    for times in (2, 5):
        proxy.fail("cut", match=f"GET .*/{name}$", times=times)
        attrs = bm.read(f"{bucket}/a.tif").attrs
        assert (attrs.get("last"), attrs.get("nodata"), len(proxy.failed)) == ("kept", 7, times)


def test_a_lease_whose_replies_are_lost_is_still_held(proxy, bucket):
    proxy.fail("lost", match="PUT .*/lock", rate=0.5, seed=1)
    assert recorded(write(raster(), f"{bucket}/out.tif")) == RECORD
    assert len(proxy.failed) >= 2


@pytest.mark.parametrize(
    ("fault", "match"), [("stall", "PUT"), ("trickle", "GET .*/key"), ("stall", "GET .*/a.tif")]
)
def test_a_stalled_request_is_warned_of_and_made_again(
    impatient, proxy, scene, bucket, caplog, fault, match
):
    content = bytes(2**24 if match == "PUT" else 100)  # more than the sockets' buffers take
    proxy.fail(fault, match=match, times=1)
    RemoteFolder(bucket).put("key", content)
    assert RemoteFolder(bucket).get("key") == content
    assert_array_equal(bm.read(scene), VALUES)
    (warning,) = [record.message for record in caplog.records if record.name == "bandmorph"]
    assert warning.startswith("Waiting for ") and bucket[5:] in warning


def test_parts_have_one_size_that_fits_any_output(proxy, bucket, monkeypatch):
    assert s3.S3.part_size(5 * 2**40) * s3.MOST_PARTS >= 5 * 2**40
    monkeypatch.setattr(s3, "SMALLEST_PART", 5 * 2**20)
    monkeypatch.setattr(s3, "MOST_PARTS", 3)
    monkeypatch.setattr("s3fs.core.MANAGED_COPY_THRESHOLD", 2**20)
    image = raster((2, 1792, 2048))
    proxy.fail("lost", 500, match="upload", rate=0.3, seed=3)
    url = write(image, f"{bucket}/out.tif", (1024, 2048), compress="none")
    parts = {line: size for line, _, size in proxy.log if "partNumber" in line}
    sent = [size for line, size in parts.items() if "/whole" in line]
    assert len(sent) == sum("/out.tif?" in line for line in parts) == 3  # uploaded, then copied
    assert sent[0] == sent[1] >= sent[2] and proxy.failed
    assert_array_equal(bm.read(url), image)


@pytest.mark.parametrize("keys", ["stated", "from a program"])
def test_gdal_follows_a_profile(proxy, scene, bucket, tmp_path, monkeypatch, caplog, keys):
    found = {"Version": 1, "AccessKeyId": ACCESS_KEY, "SecretAccessKey": SECRET_KEY}
    (tmp_path / "keys.json").write_text(json.dumps(found))
    lines = f"aws_access_key_id = {ACCESS_KEY}\naws_secret_access_key = {SECRET_KEY}"
    if keys == "from a program":
        lines = f"credential_process = cat {tmp_path / 'keys.json'}"
    (tmp_path / "config").write_text(f"[profile own]\nendpoint_url = {proxy.url}\n{lines}\n")
    vrt = tmp_path / "a.vrt"
    rasterio.shutil.copy(tmp_path / "a.tif", vrt, driver="VRT")
    vrt.write_text(vrt.read_text().replace('"1">a.tif', f'"0">{remote.gdal_path(scene)}'))
    (tmp_path / "a.tif").unlink()
    for name in ("AWS_ENDPOINT_URL", "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.setenv("AWS_PROFILE", "own")
    for name in ("http_proxy", "https_proxy"):  # so that a stray request stays on this machine
        monkeypatch.setenv(name, proxy.url)
    caplog.set_level(logging.DEBUG, "rasterio")
    for name in (scene, vrt):
        assert_array_equal(bm.read(name), VALUES)
    assert SECRET_KEY not in caplog.text
    with pytest.raises(bm.InputError, match="the input"):
        Destination(scene, overwrite=True, inputs=[f"{proxy.url}/{scene[5:]}"])


@pytest.mark.parametrize(("name", "key"), [("a.tif", ""), ("a.zarr", "band_data/0.1.1")])
def test_damage_on_s3_is_found(proxy, bucket, name, key):
    output = RemoteFolder(write(raster((1, 300, 300)), f"{bucket}/{name}", (256, 256)))
    proxy.fail()
    assert published.damage(output.root) is None
    assert len(proxy.log) <= 3
    output.put(key, output.get(key)[:-1])
    assert "cut short" in published.damage(output.root)
