"""The benchmark's harness: it judges targets rightly, and no disagreement gets through."""

import time

import numpy as np
import pytest

import bandmorph as bm
from benchmarks import codes, rasters, report, workloads
from benchmarks.__main__ import run
from benchmarks.harness import Bench, Case, Disagreement, Row, agree, faster, race, under, within
from benchmarks.results import Results
from tests.io.inputs import pixels, write_raster


@pytest.mark.parametrize(
    ("target", "ours", "peer", "met"),
    [
        (faster(8), 1, 8, True),
        (faster(8), 1, 7.9, False),
        (faster(8), 8, 1, False),
        (within(1.5), 3, 2, True),
        (within(1.5), 3.1, 2, False),
        (within(0.1), 2, 10, False),
        (under(10), 9.9, None, True),
        (under(10), 10, None, False),
        (faster(8), 1, None, None),
    ],
)
def test_targets(target, ours, peer, met):
    assert target.is_met(ours, peer) is met


def test_agreement():
    image = np.zeros((5, 5))
    edge, middle = image.copy(), image.copy()
    edge[0, 0] = middle[2, 2] = 1
    agree(image, edge, "peer", margin=1)
    agree(image, edge, "peer", tolerated=0.05)
    for other, options in [
        (edge, {}),
        (edge, {"tolerated": 0.03}),
        (middle, {"margin": 2}),
        (image, {"margin": 3}),
        (image[:1], {}),
    ]:
        with pytest.raises(Disagreement):
            agree(image, other, "peer", **options)


def test_a_slow_peer_runs_once_and_our_first_run_is_not_the_last():
    calls = []

    def slow(name):
        return lambda: (calls.append(name), time.sleep(0.02))

    race([slow("ours")], [slow("peer")], seconds=0.01, slow=0.01)
    assert calls == ["ours", "peer", "ours"]
    calls.clear()
    race([slow("ours")], [slow("peer")], seconds=0.01, slow=60)
    assert calls == ["ours", "peer"] * 5


def test_a_disagreement_fails_the_run_and_replaces_the_earlier_rows(tmp_path, capsys):
    row = Row("Erosion", "SciPy", 0.1, 0.6, must=faster(5), goal=faster(8), copy=0.05)

    def wrong(bench):
        yield Row("Median", "SciPy", 0.1, 9, must=faster(5))
        agree(np.zeros(3), np.ones(3), "SciPy")

    bench, path = Bench({}, tmp_path), tmp_path / "results.json"
    earlier = [Case("a", name, lambda bench: [row]) for name in ("kept", "broken")]
    assert run(earlier, bench, Results.resume(path, False), path) == 0
    later = [Case("a", "broken", wrong), Case("b", "new", lambda bench: [row])]
    assert run(later, bench, Results.resume(path, False), path) == 1
    assert "SciPy differs from ours in 3 of 3 values" in capsys.readouterr().err
    assert Results.load(path).cases == {"a/kept": [row], "a/broken": None, "b/new": [row]}
    with pytest.raises(SystemExit, match="other sizes"):
        Results.resume(path, True)

    page = tmp_path / "page.md"
    page.write_text(f"before\n{report.START}\nstale\n{report.END}\nafter\n")
    avx2 = Results(False, "a laptop", cases={"b/new": [Row("Erosion", "SciPy", 0.2, 0.6)]})
    report.rewrite(Results.load(path), page, avx2)
    text = page.read_text(encoding="utf-8")
    assert "| 200 ms | 600 ms |" in text.partition("### With AVX2 only")[2]
    assert "| 100 ms | 600 ms | 6× speed | must ≥ 5×: met; goal ≥ 8×: **missed** | 2 |" in text
    assert "| a/broken | **failed** |" in text
    assert text.startswith("before\n") and text.endswith("\nafter\n") and "stale" not in text
    assert (tmp_path / "images" / "performance.png").stat().st_size


def test_the_peers_codes_are_the_bit_mixing_codes():
    assert codes.mix(np.array([128, 1, 3], np.uint8)[:, None, None]) == 1 << 23 | 0b001_011
    pixels = np.random.default_rng(0).integers(0, 256, (3, 9, 9), np.uint8)
    np.testing.assert_array_equal(codes.unmix(codes.mix(pixels)), pixels)
    ranks, spectra = codes.ranks(codes.long_codes(pixels), pixels)
    np.testing.assert_array_equal(spectra[:, ranks], pixels)
    np.testing.assert_array_equal(ranks.ravel().argsort(), codes.mix(pixels).ravel().argsort())


@pytest.mark.parametrize("layout", ["tiled", "striped", "zarr"])
def test_stored_inputs_are_mirrored(tmp_path, layout):
    pixels = np.arange(70, dtype=np.uint8).reshape(2, 5, 7)
    expected = np.pad(pixels, ((0, 0), (0, 595), (0, 593)), mode="symmetric")
    np.testing.assert_array_equal(bm.read(rasters.stored(pixels, 600, layout, tmp_path)), expected)


@pytest.mark.parametrize("name", workloads.OPERATOR_NAMES)
def test_the_memory_benchmark_can_plan_every_operator(name, tmp_path):
    path = write_raster(tmp_path / "scene.tif", pixels((4, 40, 40)))
    assert workloads.writer_for(name, path).plan.memory > 0
