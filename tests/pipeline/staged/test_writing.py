"""`write` stages a job through scratch, and `plan` says what that takes."""

import re

import dask
import dask.array as da
import numpy as np
import pytest
import rioxarray
import xarray as xr
import zarr

import bandmorph as bm
from bandmorph.api.writing import Writer
from bandmorph.io.sources import block_cache, stored
from bandmorph.io.storage.scratch import Scratch
from bandmorph.pipeline.arrays.calls import deferred
from bandmorph.pipeline.runtime.runners import Threads
from tests import cases
from tests.cases import assert_same
from tests.memory import peak_bytes

SCENE = bm.demo_scene(100)


@pytest.fixture
def scene(tmp_path):
    holes = np.random.default_rng(0).random((100, 100)) < 0.1
    holes[:40, :40] = False
    bm.write(SCENE.where(~holes, 0).assign_attrs(nodata=0), tmp_path / "scene.tif")
    return bm.read(tmp_path / "scene.tif")


JOBS = {
    "asf": lambda image: bm.median(bm.asf(image)),
    "rounds": lambda image: bm.asf(image, convergence="rounds", connectivity=4),
    "marginal": lambda image: bm.asf(image, [5], order="marginal", invalid="all"),
    "area": lambda image: bm.area_closing(image, 700),
    "leveling": lambda image: bm.leveling(image, "asf:2"),
    "two inputs": lambda image: bm.reconstruction(image // 2, image),
    "sliced": lambda image: bm.opening_by_reconstruction(image[:, 5:, :-9], 40),
    "difference": lambda image: bm.white_tophat(bm.closing_by_reconstruction(image)),
    "dates": lambda image: bm.asf(image.expand_dims(time=2).cumsum("time").astype("u2")),
}


@pytest.mark.sweep
@pytest.mark.parametrize("name", JOBS)
def test_staged_equals_whole(name, scene, tmp_path):
    with deferred():
        result = JOBS[name](scene)
    summary = bm.write(result, tmp_path / "out.zarr", chunks=(16, 48), scratch=tmp_path / "scratch")
    assert_same(bm.read(tmp_path / "out.zarr"), JOBS[name](scene.compute()).values)
    assert {entry["method"] for entry in summary.convergence} == {
        name if name == "rounds" else "seams"
    }
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.zarr", "scene.tif", "scratch"]
    assert not list((tmp_path / "scratch").iterdir())


@pytest.mark.parametrize(("bands", "dtype"), [(1, "bool"), (13, "uint16"), (2, "float64")])
def test_staging_any_code_through_a_deep_tree(bands, dtype, tmp_path):
    pixels = cases.image(np.random.default_rng(1), bands, dtype, (20, 270))
    bm.write(bm.asf(da.from_array(pixels), [4]), tmp_path / "out.zarr", chunks=16)
    assert_same(bm.read(tmp_path / "out.zarr"), bm.asf(pixels, [4]))


def test_a_masked_array_is_written_with_its_mask(tmp_path):
    masked = np.ma.masked_less(SCENE.values[0], 500)
    bm.write(masked, tmp_path / "out.tif")
    assert_same(bm.read(tmp_path / "out.tif")["valid"], ~masked.mask)


def test_scratch_is_zarr(tmp_path):
    scratch, planes = Scratch(str(tmp_path), (4, 4)), np.arange(12, dtype="u2").reshape(2, 2, 3)
    scratch.create_array("codes", (2, 6, 7), planes.dtype)
    scratch.write_tile("codes", (1, 1), planes)
    assert_same(zarr.open_array(tmp_path / "codes", mode="r")[:, 4:, 4:], planes)


@pytest.mark.slow
@pytest.mark.parametrize("function", [bm.opening, bm.asf])
def test_memory_follows_the_tile(function, tmp_path, monkeypatch):
    monkeypatch.setattr(block_cache, "CACHE_BYTES", 1 << 20)  # the real bound exceeds the scene
    tile, peaks = bm.demo_scene(256).values, []

    def write():
        monkeypatch.setattr(stored, "cache", block_cache.BlockCache())
        Writer(result, Threads(1), chunks=256).write(tmp_path / "out.zarr", overwrite=True)

    bm.write(function(da.from_array(tile)), tmp_path / "warm.zarr", chunks=128)
    for side in (3, 7):
        bm.write(da.tile(da.from_array(tile), (1, side, side)), tmp_path / f"{side}.tif")
        result = function(bm.read(tmp_path / f"{side}.tif"))
        peaks.append(peak_bytes(write))
    assert peaks[1] < 1.3 * peaks[0]
    assert peaks[1] < result.nbytes / 3


def huge(bands, dtype="uint16"):
    return da.zeros((bands, 20_000, 20_000), dtype=dtype, chunks=(bands, 500, 500))


def planned(result, limit, chunks=None):
    return Writer(result, Threads(1, limit), chunks).plan


def test_tiles_follow_bands_reach_and_memory():
    with dask.config.set(scheduler=lambda *a, **k: pytest.fail("planning read pixels")):
        usual = planned(bm.asf(huge(13)), 2 << 30)
        assert (usual.passes, usual.halo) == (6, (2, 2))
        assert planned(bm.asf(huge(200)), 2 << 30).tile < usual.tile
        assert planned(bm.asf(huge(13)), 576 << 20).tile < usual.tile
        assert planned(bm.opening(huge(13), 401), 8 << 30).tile > usual.tile


def test_a_striped_file_is_read_in_strips(tmp_path):
    import rasterio

    profile = {"width": 5000, "height": 3000, "count": 1, "dtype": "uint8", "sparse_ok": True}
    rasterio.open(
        tmp_path / "strips.tif", "w", transform=rasterio.Affine.scale(2), **profile
    ).close()
    plan = bm.plan(bm.erosion(bm.read(tmp_path / "strips.tif")))
    assert plan.tile[1] == 5000
    assert plan.tiles > 1


def test_a_job_that_cannot_fit_is_refused_with_settings_that_do():
    result = bm.asf(huge(13))
    with pytest.raises(bm.InputError, match="does not fit") as refusal:
        planned(result, 1 << 30, chunks=4096)
    limit, chunks = map(
        int, re.search(r"limit (\d+)MiB or --chunks (\d+)", str(refusal.value)).groups()
    )
    assert planned(result, limit << 20, chunks=4096).tile == (4096, 4096)
    assert planned(result, 1 << 30, chunks=chunks).memory < 1 << 30


def test_an_input_that_changes_during_the_job_is_noticed(scene, tmp_path):
    class Meddling(Threads):
        def run(self, *arguments):
            yield from super().run(*arguments)
            (tmp_path / "scene.tif").touch()

    with pytest.raises(bm.InputError, match="changed while"):
        Writer(bm.erosion(scene), Meddling(1)).write(tmp_path / "out.tif")
    assert [path.name for path in tmp_path.iterdir()] == ["scene.tif"]


@pytest.mark.parametrize(
    "make",
    [
        bm.erosion,
        lambda scene: bm.asf(scene)[:, 1:] + 1,
        lambda scene: bm.leveling(SCENE.chunk(), scene),
        lambda scene: bm.erosion(SCENE.chunk(), valid=scene[0] > 0),
        lambda scene: bm.gradient(scene.to_dataset("band")),
    ],
)
def test_no_input_of_a_result_can_be_replaced(make, scene, tmp_path):
    with pytest.raises(bm.InputError, match="input"):
        bm.write(make(scene), tmp_path / "scene.tif", overwrite=True)


OPENED_BY_OTHERS = {
    "rioxarray": ("in.tif", lambda path: rioxarray.open_rasterio(path, chunks=32)),
    "rasterio engine": ("in.tif", lambda p: xr.open_dataarray(p, engine="rasterio", chunks={})),
    "xarray": ("in.zarr", lambda path: xr.open_zarr(path)["band_data"]),
    "dask": ("in.zarr", lambda path: da.from_zarr(path, "band_data")),
    "dask, inline": ("in.zarr", lambda path: da.from_zarr(path, "band_data", inline_array=True)),
    "zarr": ("in.zarr", lambda path: bm.erosion(zarr.open_group(path)["band_data"])),
}


@pytest.mark.parametrize("library", OPENED_BY_OTHERS)
def test_an_input_that_another_library_opened_cannot_be_replaced(library, tmp_path):
    name, opened = OPENED_BY_OTHERS[library]
    bm.write(SCENE, tmp_path / name)
    image = opened(str(tmp_path / name))
    result = bm.erosion(getattr(image, "data", image) + 1)  # which no longer names its source
    with pytest.raises(bm.InputError, match="an input is never changed"):
        bm.write(result, tmp_path / name, overwrite=True)
    bm.write(result, tmp_path / f"other-{name}")
    assert_same(bm.read(tmp_path / name), SCENE.values)


def test_reaching_the_cap_on_rounds_leaves_nothing(scene, tmp_path):
    with deferred():
        result = bm.asf(scene, convergence="rounds", max_rounds=1)
    with pytest.raises(bm.ConvergenceError):
        bm.write(result, tmp_path / "out.tif", chunks=32)
    assert [path.name for path in tmp_path.iterdir()] == ["scene.tif"]
