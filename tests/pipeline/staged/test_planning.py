"""The choice of tiles, and what is refused."""

import re

import numpy as np
import pytest

import bandmorph as bm
from bandmorph.api.writing import Writer
from bandmorph.pipeline.runtime.runners import Threads
from bandmorph.pipeline.staged import planning
from tests.io.inputs import write_raster


def blank(folder, side, bands=13):
    band = '<VRTRasterBand dataType="UInt16" band="{}"/>'
    bands = "".join(map(band.format, range(1, bands + 1)))
    path = folder / f"{side}.vrt"
    path.write_text(f'<VRTDataset rasterXSize="{side}" rasterYSize="{side}">{bands}</VRTDataset>')
    return bm.read(path)


class Workers(Threads):
    """Workers of one thread each."""

    def memory(self):
        return super().memory()[0], 1


def planned(result, limit, chunks=None, workers=1):
    return Writer(result, Workers(workers, limit), chunks).plan


@pytest.mark.parametrize(
    ("side", "workers", "gibibytes", "tile"),
    [
        (22_000, 2, 64, 1024),
        (10**6, 3200, 8, 4096),
        (10**6, 3200, 4, 2048),
        (10**6, 2, 64, 4096),
        (200_000, 2, 64, 2048),
        (200_000, 3200, 64, 1024),
    ],
)
def test_tiles_grow_with_the_scene(side, workers, gibibytes, tile, tmp_path):
    plan = planned(bm.asf(blank(tmp_path, side)), gibibytes << 30, workers=workers)
    assert plan.tile == (tile, tile)
    assert plan.tiles >= 8 * workers


def test_too_many_tiles_are_refused_with_chunks_that_work(tmp_path):
    result = bm.median(blank(tmp_path, 10**6))
    with pytest.raises(bm.InputError, match=r"3,906,250,000 .* limit is 4,194,304") as refusal:
        planned(result, 2 << 30, chunks=1)
    (chunks,) = re.findall(r"--chunks (\d+)\.$", str(refusal.value))
    assert planned(result, 2 << 30, chunks=int(chunks)).tiles <= planning.MOST_TILES


def test_tiles_do_not_shrink_past_the_limit_on_their_number(tmp_path):
    result = bm.asf(blank(tmp_path, 10**6, bands=200))
    with pytest.raises(bm.InputError, match="tiles of 512 × 512") as refusal:
        planned(result, 700 << 20)
    (limit,) = re.findall(r"--memory-limit (\d+)MiB", str(refusal.value))
    assert planned(result, int(limit) << 20).tile == (512, 512)


def test_slices_count_towards_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(planning, "MOST_TILES", 16)
    scene = blank(tmp_path, 64)
    assert planned(bm.median(scene), 1 << 30, chunks=16).tiles == 16
    with pytest.raises(bm.InputError, match="--chunks 64"):
        planned(bm.median(scene.expand_dims(time=2)), 1 << 30, chunks=16)
    with pytest.raises(bm.InputError, match="a part of the scene"):
        planned(bm.median(scene.expand_dims(time=17)), 1 << 30)


@pytest.mark.parametrize(("rows", "is_blamed"), [(4000, True), (8, False)])
def test_a_refusal_names_storage_blocks_that_set_the_need(rows, is_blamed, tmp_path):
    layout = {"blockysize": rows, "compress": "lzw"}
    path = write_raster(tmp_path / "a.tif", np.zeros((4, 4000, 4000), "uint16"), **layout)
    with pytest.raises(bm.InputError, match="does not fit") as refusal:
        planned(bm.erosion(bm.read(path)), 480 << 20)
    assert (f"stored in blocks of {rows} × 4000" in str(refusal.value)) == is_blamed


def test_a_refusal_names_seams_that_set_the_need(tmp_path):
    scene = blank(tmp_path, 6000, bands=4)
    assert planned(bm.area_opening(scene, 100), 1 << 30).tiles > 1
    with pytest.raises(bm.InputError, match="Joining the seams"):
        planned(bm.area_opening(scene, 10**7), 1 << 30)
