"""When Dask itself runs a large reconstruction, it stays bounded or says that it does not."""

import pickle
import shutil
import tempfile
import warnings

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
import rioxarray  # noqa: F401

import bandmorph as bm
from bandmorph.io.sources import block_cache, stored
from bandmorph.pipeline import spilling
from tests.cases import assert_same
from tests.memory import peak_bytes

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
TILE = bm.demo_scene(256)


@pytest.fixture(autouse=True)
def _everything_is_large(monkeypatch):
    monkeypatch.setattr(spilling, "LARGEST_HELD", 0)
    monkeypatch.setattr(block_cache, "CACHE_BYTES", 1 << 20)
    monkeypatch.setattr(stored, "cache", block_cache.BlockCache())
    with dask.config.set(scheduler="synchronous"):
        yield


def scene(folder, side):
    pixels = da.tile(da.from_array(TILE.values), (1, side, side))
    bm.write(pixels, folder / f"{side}.tif")
    return bm.read(folder / f"{side}.tif", chunks=256)


USES = {
    "to_zarr": lambda x, path: bm.asf(x, [3]).to_zarr(path / "o.zarr", mode="w", zarr_format=2),
    "mean": lambda x, path: bm.closing_by_reconstruction(x).mean().compute(),
    "depth": lambda x, path: (bm.fill_holes(x) - x).max().compute(),
    "rounds": lambda x, path: bm.asf(x, [3], convergence="rounds").max().compute(),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("error:A large reconstruction")
@pytest.mark.parametrize("use", USES)
def test_memory_does_not_follow_the_scene(use, tmp_path):
    small, large = scene(tmp_path, 3), scene(tmp_path, 7)
    USES[use](small, tmp_path)
    peaks = [peak_bytes(lambda x=x: USES[use](x, tmp_path)) for x in (small, large)]
    assert peaks[1] - peaks[0] < (large.nbytes - small.nbytes) / 4


@pytest.mark.parametrize("convergence", ["seams", "rounds"])
def test_spilled_tiles_give_the_same_bits_and_leave_no_file(convergence, tmp_path):
    image, files = scene(tmp_path, 2), psutil.Process().num_fds()
    options = {"nodata": int(TILE[0, 9, 9]), "convergence": convergence}
    with dask.config.set(scheduler="threads"):
        assert_same(bm.asf(image, **options).values, bm.asf(image.values, **options))
    assert psutil.Process().num_fds() <= files + 4  # GDAL's, one for each thread


def test_a_spilled_record_can_be_sent_to_another_process():
    array = np.arange(100_000).reshape(4, -1)[:, ::2]
    record = pickle.loads(pickle.dumps(spilling.Spill(1, 0).keep([array, None])))
    assert not isinstance(record[0], np.ndarray)
    assert_same(spilling.load(record)[0], array)


def test_gathering_warns_and_streaming_does_not(tmp_path, monkeypatch):
    result = bm.asf(scene(tmp_path, 4), [3])
    result[:, :9, :9].compute()
    monkeypatch.setattr(spilling, "LARGEST_GATHERED", result.nbytes // 2)
    with pytest.warns(UserWarning, match=r"piling up.*bm\.write"):
        result.rio.to_raster(tmp_path / "gathered.tif")
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: type("Flat", (), {"rss": 0}))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "A large reconstruction")
        result.rio.to_raster(tmp_path / "streamed.tif", tiled=True, lock=True)
    assert_same(bm.read(tmp_path / "streamed.tif"), bm.read(tmp_path / "gathered.tif").values)


def test_a_process_that_keeps_growing_is_warned(tmp_path):
    held = []

    def hoard(block):
        held.append(np.ones(48 << 20, np.uint8))
        return block

    result = bm.asf(scene(tmp_path, 3).data, [3]).map_blocks(hoard, dtype="uint16")
    with pytest.warns(UserWarning, match=r"piling up.*bm\.write"):
        result.max().compute()


def test_a_full_temporary_folder_costs_memory_and_a_warning(tmp_path, monkeypatch):
    image, usage = scene(tmp_path, 2), shutil.disk_usage(tempfile.gettempdir())
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=0))
    with pytest.warns(UserWarning, match=r"TMPDIR.*bm\.write"):
        assert_same(bm.asf(image, [3]), bm.asf(image.values, [3]))


def test_a_scene_that_is_in_memory_stays_there(monkeypatch):
    monkeypatch.setattr(spilling, "_File", lambda room: pytest.fail("spilled"))
    assert_same(bm.asf(TILE.chunk(x=128, y=128), [3]), bm.asf(TILE.values, [3]))
