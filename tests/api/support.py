"""Inputs and checks that the analysis tests share."""

import numpy as np

import bandmorph as bm
from bandmorph.cli import main
from tests import cases

# One plane of each kind of value, a code of one word, and one of many.
SPECTRA = [(1, "bool"), (1, "int16"), (1, "float32"), (3, "uint8"), (2, "float64")]


def trials(bands, dtype, salt, orders=("bitmix", "marginal", "bitmix", "lexicographic")):
    for trial, order in enumerate(orders):
        random = np.random.default_rng([salt, bands, np.dtype(dtype).num, trial])
        pixels = cases.image(random, bands, dtype, tuple(random.integers(1, (14, 30))))
        options, valid = cases.validity(random, pixels, order)
        yield random, pixels, valid, {"order": order, **options}


def check(function, random, pixels, expected, *arguments, **options):
    """Whole and in uneven chunks, and the input is left alone."""
    before = pixels.copy()
    for image in (pixels, cases.chunked(random, pixels, 4)):
        cases.assert_same(function(image, *arguments, **options), expected)
    cases.assert_same(pixels, before)


def command(*words):
    return main([str(word) for word in words])


def written(folder, *words, name="out.tif"):
    """The output of a command, in many tiles."""
    assert command(*words, "-o", folder / name, "--overwrite") == 0
    return bm.read(folder / name).compute()


def described(shape=(40, 48)):
    """Three named bands, each with its own nodata, scale and offset."""
    scene = bm.demo_scene(64).isel(band=[2, 1, 0], y=slice(shape[0]), x=slice(shape[1]))
    scene = scene.copy(data=np.clip(scene.values // 16, 3, 250).astype(np.uint8))
    scene.values[0, :3], scene.values[1, 9::20, 9::20] = 0, 255
    scene.attrs = {"grid_mapping": "spatial_ref", "site": "Río"}
    return scene.assign_coords(
        band_nodata=("band", np.array(["0", "255", ""], object)),
        band_scale=("band", [0.5, 2.0, 4.0]),
        band_offset=("band", [-1.0, 0.0, 3.0]),
    )
