"""The benchmark's harness: it judges targets rightly, and no disagreement gets through."""

import re
import time

import numpy as np
import pytest

import bandmorph as bm
from benchmarks import appendix, codes, headlines, pages, rasters, workloads
from benchmarks.__main__ import run
from benchmarks.harness import Bench, Case, Disagreement, Row, agree, faster, race, under, within
from benchmarks.results import Results
from tests.io.inputs import pixels, write_raster

PAGES = ("performance.md", "benchmarks.md")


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


@pytest.fixture
def docs(tmp_path):
    """The two pages with their generated parts emptied."""
    (tmp_path / "images").mkdir()
    for name in PAGES:
        text = (pages.DOCS / name).read_text(encoding="utf-8")
        stale = re.sub(r"(: start -->).*?(<!-- \w+: end)", r"\1stale\2", text, flags=re.DOTALL)
        (tmp_path / name).write_text(stale, encoding="utf-8")
    return tmp_path


def test_the_manual_shows_the_published_results(docs):
    pages.rewrite(pages.published("main"), pages.published("avx2"), docs)
    for name in PAGES:
        assert (docs / name).read_text("utf-8") == (pages.DOCS / name).read_text("utf-8")
    assert (docs / "images/performance.png").stat().st_size


def test_the_chart_has_a_bar_from_one_to_each_speed():
    results = pages.published("main")
    rows = [results.row(contest.work, contest.against) for contest in headlines.CONTESTS]
    ends = [bar.get_x() + bar.get_width() for bar in headlines.chart(results).axes[0].patches]
    assert ends == pytest.approx(sorted((row.peer / row.ours for row in rows), reverse=True))
    assert min(ends) < 1, "the page must show rows that we lose"


@pytest.mark.parametrize("key", ["sieve/classes", "nightly job/lakes", "despike/other noise"])
def test_a_named_row_that_is_gone_is_an_error_and_changes_no_page(key, docs):
    results = pages.published("main")
    results.cases[key] = None
    with pytest.raises(SystemExit, match="no row is that"):
        pages.rewrite(results, pages.published("avx2"), docs)
    assert all("stale" in (docs / name).read_text("utf-8") for name in PAGES)


def test_part_of_a_run_is_not_published():
    results = pages.published("main")
    with pytest.raises(SystemExit, match="have not run: new/case"):
        pages.publish(results, pages.published("avx2"), [*results.cases, "new/case"])


def test_a_family_shows_its_worst_row_and_every_missed_must():
    times = {"noise": 1, "ramp": 6, "constant": 7, "sea": 4}
    rows = [Row(f"Median 5, {name}", "real", time, 1, within(5)) for name, time in times.items()]
    others = [Row("Median 5, specks", "real", 1, 1, within(2)), Row("Median 7, sea", "real", 1, 1)]
    assert [row.work for row in appendix.folded(rows + others)] == [
        "Median 5, constant; worst of 4",
        "Median 5, ramp",
        "Median 5, specks",
        "Median 7, sea",
    ]


def test_the_appendix_hides_no_missed_must_and_no_failure():
    main, avx2 = pages.published("main"), pages.published("avx2")
    main.cases["erosion/cube"] = None
    main.cases["sieve/clouds"] = [Row("Sieve", "GDAL", 0.1, 0.6, faster(5), faster(8))]
    text = appendix.markdown(main, avx2).replace("\N{NO-BREAK SPACE}", " ")
    assert "| erosion/cube | **failed** |" in text
    assert "| Sieve | GDAL | 100 ms | 600 ms | 6× speed | ≥5× | ≥8× **missed** |" in text
    missed = [r for r in main.rows + avx2.rows if r.must and not r.must.is_met(r.ours, r.peer)]
    assert len(re.findall(r"missed\*\* \|[^|\n]*\|$", text, re.MULTILINE)) == len(missed)
    hard = text.partition("### Hard inputs")[2].partition("###")[0]
    cases = [key for key in main.cases if key.startswith("hard inputs/")]
    assert hard.count("real imagery") == hard.count("worst of") == len(cases)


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
