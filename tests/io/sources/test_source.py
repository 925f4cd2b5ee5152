import gc
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import rasterio.shutil
import zarr

from bandmorph.io.formats.gdal_source import GdalSource
from bandmorph.io.reading import read
from bandmorph.io.sources import block_cache, stored
from bandmorph.io.sources.base import source_of
from bandmorph.io.sources.derived import Crop
from bandmorph.pipeline.graphs import input_paths
from tests.io.inputs import pixels, tiled, write_raster

VALUES = pixels((3, 600, 530))
STORES = {
    "two": {"zarr_format": 2, "chunks": (2, 128, 160)},
    "fortran": {"zarr_format": 2, "chunks": (3, 128, 128), "order": "F", "compressors": None},
    "three": {"chunks": (1, 128, 256)},
    "sharded": {"chunks": (3, 128, 128), "shards": (3, 256, 256)},
}


def make(tmp_path, kind):
    if kind == "tiff":
        return write_raster(tmp_path / "a.tif", VALUES, **tiled(128))
    zarr.create_array(tmp_path / "a.zarr", data=VALUES.astype(">u2"), **STORES[kind])
    return tmp_path / "a.zarr"


def halo_windows(tile=256, halo=9):
    return [
        (
            slice(max(0, top - halo), top + tile + halo),
            slice(max(0, left - halo), left + tile + halo),
        )
        for top in range(0, 600, tile)
        for left in range(0, 530, tile)
    ]


@pytest.mark.sweep
@pytest.mark.parametrize("kind", ["tiff", *STORES])
@pytest.mark.parametrize("budget", [300_000, 2**26])
def test_any_window_from_any_thread_is_right(tmp_path, monkeypatch, kind, budget):
    monkeypatch.setattr(block_cache, "CACHE_BYTES", budget)
    monkeypatch.setattr(stored, "cache", block_cache.BlockCache())
    array = read(make(tmp_path, kind), bands=[3, 1, 2])
    source = pickle.loads(pickle.dumps(source_of(array.data)))
    corners = np.sort(np.random.default_rng(0).integers(0, 600, (12, 2, 2))).tolist()
    windows = halo_windows() + [(slice(*rows), slice(*cols)) for rows, cols in corners]

    def check(window):
        result = source.read((), *window)
        np.testing.assert_array_equal(result, VALUES[[2, 0, 1]][:, *window])
        assert result.flags.c_contiguous and result.dtype == np.uint16
        result[...] = 0  # The caller owns it.

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(check, windows))
    assert 0 < stored.cache.nbytes <= budget


@pytest.fixture
def decoded(monkeypatch):
    """The number of values in each read of a GeoTIFF."""
    sizes, decode = [], GdalSource._decode

    def counting(self, dataset, out, *place):
        sizes.append(out.size)
        decode(self, dataset, out, *place)

    monkeypatch.setattr(GdalSource, "_decode", counting)
    return sizes


def test_halos_decode_each_block_once(tmp_path, decoded):
    array = read(make(tmp_path, "tiff"))
    for window in halo_windows():
        source_of(array.data).read((), *window)
    assert sum(decoded) == VALUES.size


@pytest.mark.parametrize(("corner", "halo"), [((27, 41), 0), ((6, 6), 2), ((101, 41), 2)])
def test_tiles_off_the_blocks_decode_each_once(tmp_path, monkeypatch, decoded, corner, halo):
    monkeypatch.setattr(block_cache, "CACHE_BYTES", 800_000)  # a row of blocks, and three more
    monkeypatch.setattr(stored, "cache", block_cache.BlockCache())
    crop = slice(corner[0], 600), slice(corner[1], 530)
    source = Crop(source_of(read(make(tmp_path, "tiff")).data), *crop)
    for window in halo_windows(128, halo):
        if window[0].start + halo < source.shape[1] and window[1].start + halo < source.shape[2]:
            np.testing.assert_array_equal(source.read((), *window), VALUES[:, *crop][:, *window])
    assert sum(decoded) == VALUES.size


def test_edges_outlast_whole_blocks_in_a_small_cache(tmp_path, monkeypatch, decoded):
    monkeypatch.setattr(block_cache, "CACHE_BYTES", 400_000)  # four blocks
    monkeypatch.setattr(stored, "cache", block_cache.BlockCache())
    source = source_of(read(make(tmp_path, "tiff")).data)
    for window in halo_windows(halo=2):
        source.read((), *window)
    decoded.clear()
    np.testing.assert_array_equal(
        source.read((), slice(254, 258), slice(0, 128)), VALUES[:, 254:258, :128]
    )
    assert not decoded


@pytest.mark.parametrize("kind", ["two", "sharded"])
def test_a_chunk_rewritten_in_place_is_never_served_stale(tmp_path, kind):
    array = read(make(tmp_path, kind))
    source, window = source_of(array.data), (slice(120, 140), slice(0, 20))
    before = source.fingerprint()
    assert source.read((), *window).all()
    zarr.open_array(tmp_path / "a.zarr", mode="r+")[2, 130, 5] = 0
    assert source.read((), *window)[2, 10, 5] == 0
    assert source.fingerprint() != before
    assert read(tmp_path / "a.zarr").data.name != array.data.name


def test_the_fingerprint_follows_options_sidecars_and_members(tmp_path):
    member = write_raster(tmp_path / "a.tif", pixels((2, 8, 8)))
    (tmp_path / "a.tif.aux.xml").write_text("<PAMDataset/>")
    rasterio.shutil.copy(member, tmp_path / "a.vrt", driver="VRT")

    def fingerprint(**options):
        array = read(tmp_path / "a.vrt", **options)
        return source_of(array.data).fingerprint()

    assert fingerprint() == fingerprint(chunks=3)
    box = (500000, 3999950, 500050, 4000000)
    options = [{}, {"bands": [2, 1]}, {"nodata": 5}, {"resolution": 20}, {"bounds": box}]
    seen = [fingerprint(**each) for each in options]
    (tmp_path / "a.tif.aux.xml").write_text("<PAMDataset></PAMDataset>")
    seen.append(fingerprint())
    times = member.stat()
    member.write_bytes(member.read_bytes()[:-1] + b"\x07")
    os.utime(member, ns=(times.st_atime_ns, times.st_mtime_ns))
    seen.append(fingerprint())
    assert len(set(seen)) == len(seen)
    assert input_paths(read(tmp_path / "a.vrt").data) == {str(path) for path in tmp_path.iterdir()}


def test_a_source_is_found_while_a_graph_holds_it(tmp_path):
    path = write_raster(tmp_path / "a.tif", pixels((1, 8, 8)), edit=lambda f: f.write_mask(True))
    first, second = read(path), read(path)
    derived = (second.data + 1)[:, 2:]
    mask = source_of(second.valid.data)
    assert (mask.shape, mask.read((), slice(0, 2), slice(0, 3)).tolist()) == (
        (8, 8),
        [[True] * 3] * 2,
    )
    del first, second
    gc.collect()
    assert source_of(derived) is None
    assert input_paths(derived) == {str(path)}
    assert input_paths(np.zeros(3)) == set()
