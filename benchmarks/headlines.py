"""The few rows that open the manual's page on performance, in a user's words, and their chart."""

from typing import TYPE_CHECKING, NamedTuple

from benchmarks.harness import Row
from benchmarks.report import amount, figure, table
from benchmarks.results import Results

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Contest(NamedTuple):
    """What the page calls a task and its peer, and then what the row does."""

    task: str
    peer: str
    work: str
    against: str


# A task, the work of its rows, and what the row of its time is against.
SCENES = (
    (
        "Water polygons from GeoTIFF bands, with clouds masked",
        "The nightly job, Sentinel-2, 10980², 2 workers",
        "reading its bands, GDAL",
    ),
    (
        "Segment 13 bands, Zarr to Zarr",
        "segment, 13×uint16, 10980², Zarr to Zarr, 2 workers",
        "asf",
    ),
    (
        "Smooth 13 bands with `asf`, GeoTIFF to COG",
        "asf, 13×uint16, 10980², GeoTIFF to COG, 2 workers",
        "",
    ),
)
CONTESTS = (
    Contest("Majority filter, 5×5", "scikit-image", "Majority 5×5, class map", "scikit-image"),
    Contest("Fill DEM voids", "SciPy", "Fill the voids of a DEM (3% of 1×float32)", "SciPy"),
    Contest("Segment 10 bands", "scikit-image", "segment, 10×uint16, 2048²", "felzenszwalb"),
    Contest("Fill DEM sinks", "ITK", "Hole filling, float32 DEM", "ITK"),
    Contest("Buffer clouds by 50 pixels", "OpenCV", "Dilation, cloud mask, disk 50", "OpenCV"),
    Contest(
        "Smooth an RGB file, 6144²",
        "OpenCV and ITK",
        "asf, 3×uint8, 6144², GeoTIFF to COG",
        "OpenCV and ITK script",
    ),
    Contest("Sieve a class map", "GDAL", "Sieve, class map, 50 pixels", "GDAL"),
    Contest(
        "Polygonize a file, 6144²",
        "GDAL",
        "Labels to GeoPackage, 6144², 88,968 regions",
        "gdal_polygonize",
    ),
    Contest(
        "An index such as NDVI", "NumPy", "A normalised difference, uint16", "NumPy in float32"
    ),
    Contest("Median of RGB, 3×3", "OpenCV", "Median, 3×uint8, square 3", "medianBlur on each band"),
)


def scenes(results: Results) -> str:
    rows = []
    for task, work, against in SCENES:
        time = results.row(work, against) if against else results.row(f"{work}, no restart")
        memory = results.row(f"{work}, peak memory of one")
        rows.append((task, *(amount(row.ours, row.unit) for row in (time, memory))))
    return table(("Task", "Time", "Peak memory of a worker"), "lrr", rows)


def _fastest_first(results: Results) -> list[tuple[Contest, Row]]:
    pairs = [(contest, results.row(contest.work, contest.against)) for contest in CONTESTS]
    return sorted(pairs, key=lambda pair: pair[1].ours / pair[1].peer)


def _outcome(row: Row) -> str:
    if row.ours <= row.peer:
        return f"{figure(row.peer / row.ours)}× faster"
    return f"{figure(row.ours / row.peer)}× slower"


def contests(results: Results) -> str:
    rows = [
        (task, peer, amount(row.ours, row.unit), amount(row.peer, row.unit), _outcome(row))
        for (task, peer, *_), row in _fastest_first(results)
    ]
    return table(("Task", "Against", "Ours", "Theirs", "We are"), "llrrr", rows)


def chart(results: Results) -> "Figure":
    from matplotlib.figure import Figure

    pairs = _fastest_first(results)
    speeds = [row.peer / row.ours for _, row in pairs]
    drawing = Figure((7, 0.7 + 0.42 * len(pairs)), layout="constrained")
    axes, places = drawing.subplots(), range(len(pairs))
    colours = ["#2a7ab0" if speed >= 1 else "#d9822b" for speed in speeds]
    axes.barh(places, [speed - 1 for speed in speeds], 0.65, left=1, color=colours)
    for place, speed, (_, row) in zip(places, speeds, pairs, strict=True):
        axes.text(1.08 * max(speed, 1), place, _outcome(row), va="center")
    axes.set_yticks(places, [f"{each.task}\nagainst {each.peer}" for each, _ in pairs])
    axes.set(xscale="log", xlim=(min(*speeds, 1) / 1.2, 4 * max(speeds)))
    axes.set(ylim=(len(pairs) - 0.5, -0.5), xlabel="bandmorph's speed ÷ theirs, on a log scale")
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.tick_params(axis="y", length=0)
    axes.spines[["left", "top", "right"]].set_visible(False)
    axes.axvline(1, color="black", linewidth=0.8)
    return drawing
