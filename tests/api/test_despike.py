"""`despike`, against its definition in exact arithmetic, and on what it must keep and repair."""

from fractions import Fraction
from statistics import median_low

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import bandmorph as bm
from bandmorph.cli import main
from benchmarks import scenes, spikes
from tests import cases, oracle

AROUND = [(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j]
HUGE = int(1e140)
TYPES = "bool uint8 int8 uint16 int16 uint32 int32 uint64 int64 float16 float32 float64".split()  # noqa: SIM905


def squared(a, b):
    """The square of the differences' mean, and four times their variance."""
    differences = [p - q for p, q in zip(a, b, strict=True)]
    mean = Fraction(sum(differences), len(a))
    return mean**2 + 4 * (Fraction(sum(d * d for d in differences), len(a)) - mean**2)


def exact(value):
    if not abs(value) < HUGE:
        return -HUGE if value < 0 else HUGE
    return int(value) if value == int(value) else Fraction(value)


def repairs(pixels, valid, threshold):
    """The neighbour that each spike becomes."""
    image = {
        (y, x): [exact(value) for value in pixels[:, y, x].tolist()]
        for y, x in np.argwhere(valid).tolist()
    }
    away = {
        (y, x): {q: squared(own, image[q]) for i, j in AROUND if (q := (y + i, x + j)) in image}
        for (y, x), own in image.items()
    }
    isolation = {p: sorted(each.values())[len(each) > 2] for p, each in away.items() if each}
    usual = {
        (y, x): median_low(
            isolation[y + i, x + j]
            for i in range(-3, 4)
            for j in range(-3, 4)
            if (y + i, x + j) in isolation
        )
        for y, x in isolation
    }
    ratio, found = Fraction(threshold) ** 2, {}
    suspects = {p for p in isolation if isolation[p] > ratio * usual[p]}
    for p in suspects:
        if not (donors := [q for q in away[p] if q not in suspects]):
            continue
        votes = [image[q] for q in donors for _ in range(4 if q[0] == p[0] or q[1] == p[1] else 1)]
        mean = [Fraction(sum(band), len(votes)) for band in zip(*votes, strict=True)]
        donor = min(donors, key=lambda q: squared(image[q], mean))
        step = 0 if pixels.dtype == bool else 1
        if pixels.dtype.kind == "f":
            step = Fraction(max((abs(v) for v in image[donor] if abs(v) < HUGE), default=0), 256)
        level = max(usual[p] or step**2, median_low(isolation[q] for q in donors))
        if min(away[p][q] for q in donors) > ratio * level and away[p][donor] <= 25 * isolation[p]:
            found[p] = donor
    return found


def by_definition(pixels, valid, threshold=5, order="bitmix"):
    if order == "marginal":
        pairs = zip(pixels, np.broadcast_to(valid, pixels.shape), strict=True)
        return np.concatenate([by_definition(band[None], own, threshold) for band, own in pairs])
    result = pixels.copy()
    for spike, donor in repairs(pixels, valid, threshold).items():
        result[:, *spike] = pixels[:, *donor]
    return result


def spiky(random, bands, dtype, shape):
    """Flat and rough fields, with spikes of all sizes. Floats are multiples of 1/128."""
    dtype, size = np.dtype(dtype), (bands, *shape)
    rows, columns = np.indices(shape) // 7
    levels = random.integers(20, 70, (bands, shape[0], shape[1]))[:, rows, columns]
    roughness = random.choice([0, 0.3, 1, 3], shape)[rows, columns]
    ground = levels + np.round(roughness * random.normal(size=size)).astype(int)
    jumps = random.integers(-20, 50, size) // random.choice([1, 1, 4, 16], shape)
    pixels = ground + jumps * (random.random(shape) < 0.15)
    if dtype.kind == "b":
        return pixels > 45
    return (pixels / 128 if dtype.kind == "f" else pixels).astype(dtype)


def generator(*case):
    return np.random.default_rng(list(repr(case).encode()))


@pytest.mark.parametrize("order", ["bitmix", "marginal"])
@pytest.mark.parametrize(("number", "dtype"), list(enumerate(TYPES)))
def test_it_equals_its_definition_whole_and_in_chunks(number, dtype, order):
    random, changes = generator(dtype, order), 0
    for threshold in (5, 2.5):
        bands = 2 if order == "marginal" else (1, 3, 4, 7)[(number + (threshold == 5)) % 4]
        pixels = spiky(random, bands, dtype, random.integers(14, 22, 2))
        options, valid = cases.validity(random, pixels, order)
        wanted = by_definition(pixels, valid, threshold, order)
        changes += (wanted != pixels).sum()
        for image in (pixels, cases.chunked(random, pixels, 4)):
            cases.assert_same(bm.despike(image, threshold, order=order, **options), wanted)
    assert changes


@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (1, 60), (60, 1), (2, 2), (2, 30), (3, 3)])
def test_tiny_images(shape):
    pixels = spiky(generator(shape), 3, "uint8", shape)
    cases.assert_same(bm.despike(pixels), by_definition(pixels, np.ones(shape, bool)))


def test_two_hundred_bands():
    pixels = spiky(generator(), 200, "uint16", (8, 12)) * 500
    wanted = by_definition(pixels, np.ones((8, 12), bool))
    assert (wanted != pixels).any()
    cases.assert_same(bm.despike(pixels), wanted)


@pytest.mark.parametrize("spectrum", [*cases.SPECTRA, (3, "float16"), (2, "uint64")])
def test_any_bits_give_only_valid_neighbours_and_the_same_in_chunks(spectrum):
    random = generator(spectrum)
    pixels = cases.image(random, *spectrum, (40, 50))
    pixels[:, random.random((40, 50)) < np.linspace(1, 0, 50)] = pixels[:, :1, 0]
    options, valid = cases.validity(random, pixels)
    result = bm.despike(pixels, 1.5, **options)
    cases.assert_same(bm.despike(cases.chunked(random, pixels), 1.5, **options), result)
    old, new = oracle.raw(pixels), oracle.raw(result)
    changed = np.argwhere((old != new).any(axis=0))
    assert len(changed)
    for y, x in changed:
        near = np.s_[..., max(y - 1, 0) : y + 2, max(x - 1, 0) : x + 2]
        assert valid[y, x]
        assert ((old[near] == new[:, y, x, None, None]).all(axis=0) & valid[near]).any()


@pytest.mark.parametrize(("bands", "shape"), [(2, (271, 803)), (33, (131, 199))])
def test_neither_patches_nor_chunks_show(bands, shape):
    random = generator(bands)
    pixels, valid = spiky(random, bands, "uint8", shape), random.random(shape) < 0.9
    chunked = xr.DataArray(pixels, dims=("band", "y", "x")).chunk(y=53, x=67).data
    result = bm.despike(pixels, 2, valid=valid)
    assert (result != pixels).any(axis=0).mean() > 0.02
    cases.assert_same(bm.despike(chunked, 2, valid=valid), result)


@pytest.mark.parametrize(
    ("dtype", "ground", "hot"),
    [
        ("bool", False, True),
        ("bool", True, False),
        ("uint8", 0, 6),
        ("int8", 127, -128),
        ("uint64", 3, 2**64 - 1),
        ("int64", -(2**63), 2**63 - 1),
        ("float16", -65504, 65504),
        ("float32", 0, 1e-40),
        ("float32", 0.03, 0.031),
        ("float32", 3e38, -3e38),
        ("float32", 1, np.inf),
        ("float64", -np.inf, 1),
        ("float64", 1e-100, 2e-100),
        ("float64", 290, -1.7e308),
    ],
)
def test_a_hot_pixel_on_constant_ground_goes_wherever_it_is(dtype, ground, hot):
    for shape in ((1, 3, 4), (5, 2, 2), (3, 1, 6)):
        wanted = np.full(shape, ground, dtype)
        for y, x in np.ndindex(shape[1:]):
            pixels = wanted.copy()
            pixels[:, y, x] = hot
            cases.assert_same(bm.despike(pixels), wanted)


@pytest.mark.parametrize(("dtype", "ground", "bump"), [("uint8", 9, 14), ("float32", 0.03, 0.0305)])
def test_a_few_steps_on_constant_ground_are_no_spike(dtype, ground, bump):
    pixels = np.full((3, 9, 9), ground, dtype)
    pixels[:, 4, 4] = bump
    cases.assert_same(bm.despike(pixels), pixels)
    assert (bm.despike(pixels, 4) == pixels[0, 0, 0]).all()


@pytest.mark.parametrize("scale", [2.0**-400, 2.0**400])
def test_the_unit_of_floats_does_not_matter(scale):
    pixels = spiky(generator(), 3, "float64", (40, 40))
    cases.assert_same(bm.despike(pixels * scale), bm.despike(pixels) * scale)


def test_a_band_of_nan_hides_no_spike():
    pixels = spiky(generator(), 3, "float32", (20, 20))
    pixels[1] = np.nan
    wanted = by_definition(pixels, np.ones((20, 20), bool))
    assert (wanted[0] != pixels[0]).sum() > 10
    cases.assert_same(bm.despike(pixels, invalid="all"), wanted)
    cases.assert_same(bm.despike(pixels), pixels)


def test_lines_and_corners_stay_while_pairs_go():
    wanted = np.full((3, 30, 30), 20, "uint8")
    wanted[0, 2] = wanted[1, 6:20, 3] = wanted[2, 20:27, 18:25] = wanted[:, 28, 2:5] = 200
    wanted[0, range(6, 16), range(8, 18)] = 90
    pixels = wanted.copy()
    pixels[:, 8, 24:26] = pixels[1, 23, 21] = 255
    pixels[:, 24, 8:11] = 255 * np.eye(3)
    cases.assert_same(bm.despike(pixels), wanted)


def test_a_bright_line_on_rough_ground_stays():
    pixels = generator().normal(size=(60, 300))
    pixels[5::10] += 50
    assert (bm.despike(pixels)[5::10, 1:-1] > 25).all()


def test_other_orders_change_nothing_and_are_not_fitted():
    def unread(block):
        raise AssertionError("the scene was read")

    pixels = spiky(generator(), 3, "uint8", (20, 20))
    for order in ("lexicographic", "auto", "graph"):
        cases.assert_same(bm.despike(pixels, order=order), bm.despike(pixels))
    bm.despike(cases.chunked(generator(), pixels).map_blocks(unread, meta=pixels), order="auto")


def test_slices_a_last_band_axis_and_a_chain():
    pixels = spiky(generator(), 6, "int16", (30, 40)).reshape(2, 3, 30, 40)
    series = xr.DataArray(pixels, dims=("time", "band", "y", "x")).chunk(y=16, x=16)
    twice = series.morph.despike().morph.despike()
    cases.assert_same(twice, np.stack([bm.despike(bm.despike(each)) for each in pixels]))
    assert bm.plan(twice, chunks=16).halo == (10, 10)
    last = bm.despike(np.moveaxis(pixels[0], 0, -1).copy(), channel_axis=-1)
    cases.assert_same(np.moveaxis(last, -1, 0), bm.despike(pixels[0]))


def test_write_the_command_and_a_job(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pixels = spiky(generator(), 4, "uint16", (48, 48))
    pixels[:, 10:20, 14:18] = 0
    bm.write(bm.demo_scene(48).copy(data=pixels).assign_attrs(nodata=0), "scene.tif")
    wanted = by_definition(pixels, pixels.all(axis=0), 3)
    bm.write(bm.despike(bm.read("scene.tif"), 3), "a.zarr", chunks=16)
    assert main(["despike", "scene.tif", "-o", "b.tif", "--threshold", "3", "--chunks", "16"]) == 0
    job = "version: 1\ninput: scene.tif\noutput: c.tif\nsteps:\n  - despike: {threshold: 3}\n"
    (tmp_path / "job.yaml").write_text(job, encoding="utf-8")
    assert main(["run", "job.yaml"]) == 0
    for name in ("a.zarr", "b.tif", "c.tif"):
        cases.assert_same(bm.read(name), wanted)


@pytest.mark.parametrize("threshold", [0.5, -1, np.nan, np.inf, "5", None, True, [5]])
def test_a_bad_threshold(threshold):
    with pytest.raises(bm.InputError, match=r"threshold must be a number from 1 to .*; got"):
        bm.despike(np.zeros((3, 3)), threshold)


def test_real_scenes(data):
    for scene in scenes.load(data / "scenes", scenes.TUNING):
        noisy, valid = spikes.noisy(scene), scene.valid
        inland = scene._replace(valid=ndimage.minimum_filter(valid, 3))  # SciPy knows no nodata
        ours, by_band, median = (
            spikes.error(inland, result)
            for result in (
                bm.despike(noisy, valid=valid),
                bm.despike(noisy, valid=valid, order="marginal"),
                ndimage.median_filter(noisy, (1, 3, 3)),
            )
        )
        assert ours < min(0.25 * median, 0.8 * by_band)
        assert (bm.despike(scene.pixels, valid=valid) != scene.pixels).any(axis=0).mean() < 0.01
        part = np.s_[..., 100:120, 100:120]
        result = bm.despike(noisy[part], valid=valid[part])
        cases.assert_same(result, by_definition(noisy[part], valid[part]))
