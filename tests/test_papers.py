"""The command that repeats the papers' experiments, and the findings that the manual reports."""

import numpy as np
import pytest

import bandmorph as bm
from benchmarks.papers import images, levelings, medians
from benchmarks.papers.__main__ import ON_IMAGES, main
from benchmarks.papers.report import Table


def test_the_command_writes_tables_and_figures(data, tmp_path, capsys):
    raster = str(data / "scenes/sentinel2_wales_10band.tif")
    assert (
        main([raster, "-o", str(tmp_path), "--quick", "--only", "neighbourhood", *ON_IMAGES]) == 0
    )
    report = (tmp_path / "report.md").read_text(encoding="utf-8")
    assert report.strip() == capsys.readouterr().out.strip()
    assert report.count("## ") >= 10 and "nan" not in report
    figures = {path.stem for path in tmp_path.glob("*.png")}
    assert figures >= {"levelings", "jpeg", "noise", "noise-curves", "sharpening"}


@pytest.mark.parametrize(
    ("name", "side", "message"),
    [("urban_pan_50cm.tif", 64, "three bands"), ("landsat_rgb.tif", 700, "free of nodata")],
)
def test_unsuitable_rasters_are_named(name, side, message, data, tmp_path, capsys):
    assert main([str(data / "scenes" / name), "-o", str(tmp_path), "--side", str(side)]) == 2
    assert message in capsys.readouterr().err


def test_a_file_name_stays_text_in_the_report():
    text = Table("T", ("name",), [("<b>|\n[x](y)",)]).markdown()
    assert text.endswith(r"| \<b\>\| \[x\](y) |")


@pytest.fixture(scope="module")
def photographs():
    return images.photographs(96)


def test_larger_markers_flatten_more_and_lsh_keeps_the_most_signal(photographs):
    def scores(marker, order):
        return np.mean([levelings._scores(x, marker, order) for x in photographs.values()], axis=0)

    small, large = scores("ASF 5", "lsh"), scores("ASF 15", "lsh")
    assert large[0] < small[0] and large[1] > small[1]
    assert small[0] > max(scores("ASF 5", "slh")[0], scores("ASF 5", "hsl")[0])


def test_simplify_is_matched_to_a_leveling_and_beats_it_on_the_other_measure(photographs):
    image = photographs["astronaut"]
    leveled = levelings._leveled(image, "VMF 11", "i-rgb")

    def scores(result):
        return bm.measures.snr(image, result), bm.measures.flat_zones(result)

    snr, zones = scores(leveled)
    matched_snr, fewer_zones = scores(levelings._at_equal_snr(image, leveled))
    assert snr <= matched_snr < snr + 0.5 and fewer_zones < zones / 10
    higher_snr, matched_zones = scores(levelings._at_equal_zones(image, leveled))
    assert 0.95 * zones < matched_zones <= zones and higher_snr > snr + 10


def test_the_vector_median_has_the_least_error(photographs):
    def error(function):
        return medians._errors(photographs, function, 15)[0]

    assert error(bm.vector_median) < error(lambda x: bm.median(x, order="graph")) < error(bm.median)
