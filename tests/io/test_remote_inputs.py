import json
import logging
import subprocess
import sys
import traceback
from pathlib import Path
from urllib.request import urlopen

import numpy as np
import pytest
from rasterio.crs import CRS

import bandmorph as bm
from bandmorph import read_mask
from bandmorph.cli.describe import describe
from bandmorph.errors import InputError, RunError
from bandmorph.io import metadata
from bandmorph.io.formats import gdal_source
from bandmorph.io.reading import read
from bandmorph.io.sources.base import source_of
from bandmorph.io.storage import remote, retries
from bandmorph.jobs import matching
from tests.io import http_server
from tests.io.http_server import PASSWORD, SIGNATURE
from tests.io.inputs import labelled, pixels, tiled, to_zarr, write_raster
from tests.io.test_products import BLUE, make_safe
from tests.services import SECRET_KEY, free_ports, s3_bucket, s3_server  # noqa: F401

VALUES = pixels((2, 200, 200))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    write_raster(folder / "a.tif", VALUES, **tiled(128))
    (folder / "cut.tif").write_bytes((folder / "a.tif").read_bytes()[:30000])
    write_raster(folder / "scène 1.TIF", VALUES)
    (folder / "text.tif").write_text("no pixels here")
    to_zarr(labelled(VALUES).chunk(100).to_dataset(name="a"), folder / "a.zarr", zarr_format=2)
    make_safe(folder / "a.SAFE")
    return folder


@pytest.fixture(scope="module")
def host(folder):
    command = [sys.executable, "-I", http_server.__file__, folder]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        yield f"127.0.0.1:{int(process.stdout.readline())}"
        process.kill()


@pytest.fixture(autouse=True)
def quick_and_direct(monkeypatch):
    monkeypatch.setattr(retries, "FIRST_DELAY_SECONDS", 0.001)
    monkeypatch.setattr(retries, "_given_up", {})
    for name in ("NO_PROXY", "no_proxy"):
        monkeypatch.setenv(name, "127.0.0.1")


def protected(host, name):
    return [
        f"http://me:{PASSWORD}@{host}/locked/{name}",
        f"http://{host}/signed/{name}?v=1&sig={SIGNATURE}",
    ]


@pytest.mark.parametrize(
    ("text", "clean"),
    [
        ("at https://me:p@ss@host/a.tif?sig=x%2F&b=1: failed", "at https://host/a.tif: failed"),
        ("'/vsicurl/http://token@host:80/a@b.tif'", "'/vsicurl/http://host:80/a@b.tif'"),
        ("s3://key:se/cret@bucket/a", "s3://bucket/a"),
        ("a.tif?X-Amz-Signature=abc, band 1", "a.tif, band 1"),
        ("http://host/a.tif?baretoken failed", "http://host/a.tif failed"),
        ("Is it whole? Check.", "Is it whole? Check."),
    ],
)
def test_redact(text, clean):
    assert remote.redact(text) == clean


@pytest.mark.parametrize("name", ["a.tif", "a.zarr", "scène 1.TIF"])
def test_http_credentials_work_and_are_shown_nowhere(host, name, caplog, capfd):
    caplog.set_level(logging.DEBUG)
    for url in protected(host, name):
        array = read(url)
        np.testing.assert_array_equal(array, VALUES)
        shown = [repr(array), json.dumps(describe(array)), repr(source_of(array.data))]
        text = " ".join([*shown, str(list(array.data.dask)), caplog.text, *capfd.readouterr()])
        assert host in text and PASSWORD not in text and SIGNATURE not in text


@pytest.mark.parametrize("name", ["missing.tif", "cut.tif", "text.tif", "missing.zarr"])
def test_http_errors_hide_credentials(host, name, caplog):
    caplog.set_level(logging.DEBUG)
    for url in protected(host, name):
        with pytest.raises(InputError, match=name) as caught:
            read(url)
        text = "".join(traceback.format_exception(caught.value)) + caplog.text
        assert PASSWORD not in text and SIGNATURE not in text


def test_a_refusal_is_an_input_error_and_a_dead_server_is_not(host):
    with pytest.raises(InputError, match=r"403.*credentials"):
        read(f"http://{host}/signed/a.tif?sig=wrong")
    with pytest.raises(RunError, match="refused"):
        read(f"http://127.0.0.1:{free_ports(1)[0]}/a.tif")


def test_transient_errors_are_retried_a_bounded_number_of_times(host):
    for name in ("a.tif", "a.zarr"):
        array = read(f"http://{host}/flaky/{name}")
        np.testing.assert_array_equal(array.compute(scheduler="sync"), VALUES)
    with pytest.raises(RunError, match="503"):
        read(f"http://{host}/down/a.tif")
    with urlopen(f"http://{host}/count/down/a.tif") as response:
        assert int(response.read()) == retries.ATTEMPTS


def sparse_store(path, zarr_format):
    """A store whose first chunk of four was never written, and the files of the other three."""
    values = VALUES.copy()
    values[:, :100, :100] = 0
    dataset = labelled(values).chunk(100).to_dataset(name="a")
    encoding = {"a": {"write_empty_chunks": False, "fill_value": 0}}
    if zarr_format == 2:
        encoding = {"a": {"write_empty_chunks": False, "_FillValue": 0}}
    to_zarr(dataset, path, zarr_format=zarr_format, encoding=encoding)
    chunks = sorted(file for file in (path / "a").rglob("[01]*") if file.is_file())
    assert len(chunks) == 3
    return values, chunks


def forbid(files):
    for file in list(files):
        file.with_name(f"{file.name}.forbidden").touch()


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_403_means_an_absent_chunk_only_if_asked_and_while_others_are_served(
    host, folder, monkeypatch, zarr_format
):
    path = folder / f"sparse{zarr_format}.zarr"
    values, chunks = sparse_store(path, zarr_format)
    array = read(f"http://{host}/unlisted/{path.name}", nodata=0)
    with pytest.raises(RunError, match=r"refused.*403.*BANDMORPH_403_IS_EMPTY"):
        array.compute()
    monkeypatch.setenv("BANDMORPH_403_IS_EMPTY", "YES")
    with pytest.warns(UserWarning, match="403 for some chunks"):
        np.testing.assert_array_equal(array, values)
    forbid(chunks)
    with pytest.raises(RunError, match=r"refused.*403.*credentials"):
        array.compute()
    forbid(file for file in path.rglob("*") if file.is_file())
    with pytest.raises(RunError, match="credentials have expired"):
        array.compute()
    with pytest.raises(InputError, match=r"403.*credentials"):
        read(f"http://{host}/unlisted/{path.name}")


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_whole_store_opens_where_missing_keys_give_403(host, folder, zarr_format):
    path = folder / f"whole{zarr_format}.zarr"
    dataset = labelled(VALUES).chunk(100).to_dataset(name="a")
    dataset.coords["spatial_ref"] = (), 0, {"crs_wkt": CRS.from_epsg(32633).to_wkt()}
    to_zarr(dataset, path, zarr_format=zarr_format)
    url = f"http://{host}/unlisted/{path.name}"
    np.testing.assert_array_equal(read(url), VALUES)
    forbid(file for file in (path / "x").rglob("0"))
    with pytest.raises(InputError, match=r"/x/.*refused"):
        read(url)


def test_a_403_never_means_absent_on_a_server_that_says_404(host, folder, monkeypatch):
    monkeypatch.setenv("BANDMORPH_403_IS_EMPTY", "YES")
    values, chunks = sparse_store(folder / "listed.zarr", 3)
    array = read(f"http://{host}/listed/listed.zarr", nodata=0)
    np.testing.assert_array_equal(array, values)
    forbid(chunks[:1])
    with pytest.raises(RunError, match="403"):
        array.compute()


@pytest.mark.parametrize("scheme", ["gs", "gcs", "GS", "az", "abfs", "abfss", "wasbs", "hdfs"])
def test_other_stores_are_refused_by_name(tmp_path, monkeypatch, scheme):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(gdal_source, "DatasetReader", None)  # Nothing may reach GDAL.
    address, scene = f"{scheme}://bucket/a.tif", labelled(pixels((1, 4, 4)))
    for action in (
        lambda: read(address),
        lambda: read([address.replace(".tif", ".zarr")]),
        lambda: read_mask(address),
        lambda: matching.band_files(f"{scheme}://bucket/scene", ["*.tif"]),
        lambda: bm.write(scene, address),
        lambda: bm.write(scene, "out.tif", scratch=f"{scheme}://bucket/scratch"),
    ):
        with pytest.raises(InputError, match=f"(?i){scheme}://"):
            action()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("scheme", ["gs", "s3"])
def test_an_address_in_a_path_object_is_no_local_path(tmp_path, monkeypatch, scheme):
    monkeypatch.chdir(tmp_path)
    path = Path(f"{scheme}://bucket/a.tif")
    with pytest.raises(InputError, match=r"not supported|lacks a slash"):
        read(path)
    with pytest.raises(InputError, match="Cannot write"):
        bm.write(labelled(pixels((1, 4, 4))), path)


def test_an_asset_on_another_store_is_read_by_its_alternate(host):
    def asset(name, **more):
        return {"href": f"gs://bucket/{name}.tif", "eo:bands": [{"common_name": name}], **more}

    alternate = {"a": {"href": "az://box/a.tif"}, "b": {"href": f"http://{host}/open/a.tif"}}
    assets = {"red": asset("red", alternate=alternate), "nir": asset("nir")}
    item = {"type": "Feature", "assets": assets}
    np.testing.assert_array_equal(read(item, bands="red"), VALUES[:1])
    with pytest.raises(InputError, match=r"gs://bucket/nir\.tif: gs:// addresses are not"):
        read(item)


def test_a_product_over_http(host):
    np.testing.assert_array_equal(read(protected(host, "a.SAFE")[1], bands="B02"), BLUE)


@pytest.mark.s3
def test_files_stores_and_products_on_s3(folder, s3_bucket, caplog):  # noqa: F811
    s3, prefix = remote.filesystem(s3_bucket)
    s3.put(f"{folder}/", prefix, recursive=True)
    s3.put(str(folder / "a.tif"), f"{prefix}/scène 1+1.TIF")
    caplog.set_level(logging.DEBUG)
    for name in ("a.tif", "a.zarr", "a.zarr/", "scène 1+1.TIF"):
        array = read(f"{s3_bucket}/{name}")
        np.testing.assert_array_equal(array, VALUES)
        assert metadata.crs_of(array) == "EPSG:32633"
    np.testing.assert_array_equal(read(f"{s3_bucket}/a.SAFE", bands="B02"), BLUE)
    for name, message in (("missing.tif", "does not exist"), ("cut.tif", "truncated")):
        with pytest.raises(InputError, match=message):
            read(f"{s3_bucket}/{name}")
    assert SECRET_KEY not in caplog.text

    array = read(f"{s3_bucket}/a.zarr")
    before = source_of(array.data).fingerprint()
    s3.copy(f"{prefix}/a.zarr/a/0.0.0", f"{prefix}/a.zarr/a/0.1.1")
    assert source_of(array.data).fingerprint() != before


@pytest.mark.s3
def test_a_replaced_s3_object_is_read_afresh(tmp_path, s3_bucket):  # noqa: F811
    s3, prefix = remote.filesystem(s3_bucket)
    arrays = []
    for seed in (1, 2):
        values = pixels((1, 20 * seed, 20), seed=seed)
        s3.put(str(write_raster(tmp_path / "a.tif", values)), f"{prefix}/a.tif")
        arrays.append(read(f"{s3_bucket}/a.tif"))
        np.testing.assert_array_equal(arrays[-1], values)
    with pytest.raises(RunError, match="has changed"):
        arrays[0].compute()


@pytest.mark.s3
def test_wrong_s3_credentials_are_refused_and_not_shown(s3_bucket, monkeypatch):  # noqa: F811
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "the-wrong-secret-key")
    for url in (f"{s3_bucket}/a.tif", s3_bucket.replace("//", "//key:the-wrong-secret-key@")):
        with pytest.raises(InputError, match="credentials") as caught:
            read(url)
        assert "the-wrong-secret-key" not in str(caught.value)
