"""Rows as text, as the manual's tables and as its chart."""

import itertools
from collections.abc import Iterable
from pathlib import Path

from benchmarks.harness import Row, Target
from benchmarks.results import Results

HEADER = ("Work", "Against", "Ours", "Theirs", "Ratio", "Target", "Copies")
START, END = "<!-- benchmark: start -->", "<!-- benchmark: end -->"
_WIDTHS = (58, 28, 9, 9, 15, 50, 6)
_VERDICTS = {True: "met", False: "MISSED", None: "not judged"}
_CHARTED = (
    *("SciPy", "DIPlib", "ITK", "OpenCV", "medianBlur", "scikit-image", "felzenszwalb"),
    *("NumPy", "dask-image", "connected-components", "GDAL", "gdal_polygonize", "Orfeo"),
)


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _amount(value: float | None, unit: str) -> str:
    if value is None:
        return ""
    if unit == "bytes":
        return f"{value / 2**20:.0f} MiB"
    if unit == "count":
        return _figure(value)
    return f"{_figure(value)} s" if value >= 1 else f"{_figure(1000 * value)} ms"


def _targets(row: Row) -> dict[str, Target]:
    return {level: target for level, target in (("must", row.must), ("goal", row.goal)) if target}


def _ratio(row: Row) -> str:
    """In the direction of the row's target."""
    if row.peer is None:
        return ""
    if any(target.kind == "faster" for target in _targets(row).values()):
        return f"{_figure(row.peer / row.ours)}× {'speed' if row.unit == 'seconds' else 'fewer'}"
    return f"{_figure(row.ours / row.peer)}×" + (" time" if row.unit == "seconds" else "")


def _verdict(level: str, target: Target, row: Row) -> str:
    bounds = {
        "faster": f"≥ {target.bound:g}×",
        "within": f"≤ {target.bound:g}×",
        "under": f"< {_amount(target.bound, row.unit)}",
    }
    return f"{level} {bounds[target.kind]}: {_VERDICTS[target.is_met(row.ours, row.peer)]}"


def cells(row: Row) -> tuple[str, ...]:
    amounts = _amount(row.ours, row.unit), _amount(row.peer, row.unit)
    verdicts = "; ".join(_verdict(level, target, row) for level, target in _targets(row).items())
    copies = _figure(row.ours / row.copy) if row.copy else ""
    return row.work, row.against, *amounts, _ratio(row), verdicts, copies


def line(texts: tuple[str, ...]) -> str:
    return " ".join(map(str.ljust, texts, _WIDTHS)).rstrip()


def tally(rows: list[Row]) -> str:
    parts = []
    for level in ("must", "goal"):
        met = [getattr(r, level).is_met(r.ours, r.peer) for r in rows if getattr(r, level)]
        parts.append(f'{met.count(True)} of {len(met) - met.count(None)} "{level}" targets')
    return f"Met: {' and '.join(parts)}."


def _rows(results: Results) -> list[Row]:
    return [row for rows in results.cases.values() for row in rows or ()]


def _table(title: str, results: Results, keys: Iterable[str]) -> list[str]:
    table = [HEADER, ("---", "---", "--:", "--:", "--:", "---", "--:")]
    for key in keys:
        rows = results.cases[key]
        table += [(key, "**failed**", *[""] * 5)] if rows is None else map(cells, rows)
    lines = [f"| {' | '.join(texts)} |".replace("MISSED", "**missed**") for texts in table]
    return ["", f"### {title}", "", *lines]


def markdown(results: Results, avx2: Results | None = None) -> str:
    lines = [f"Measured on {results.hardware}, with {results.software}.", "", tally(_rows(results))]
    if results.quick:
        lines += ["", "**These figures come from `--quick` sizes, and say little.**"]
    for group, keys in itertools.groupby(results.cases, lambda key: key.split("/")[0]):
        lines += _table(group.replace("_", " ").capitalize(), results, keys)
    if avx2:
        lines += _table("With AVX2 only", avx2, avx2.cases)
        lines += ["", f"Measured on {avx2.hardware}. {tally(_rows(avx2))}"]
    return "\n".join(lines)


def draw(results: Results, path: Path) -> None:
    """Our speed against other libraries, with each row's targets."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import FuncFormatter

    timed = [row for row in _rows(results) if row.peer and row.unit == "seconds"]
    rows = [row for row in timed if any(name in row.against for name in _CHARTED)]
    figure = Figure((10, 1.2 + 0.22 * len(rows)), layout="constrained")
    axes, speeds = figure.subplots(), [row.peer / row.ours for row in rows]
    colours = ["#2a7ab0" if speed >= 1 else "#d9822b" for speed in speeds]
    axes.barh(range(len(rows)), [speed - 1 for speed in speeds], 0.7, left=1, color=colours)
    for level, style in (("must", {"marker": "|"}), ("goal", {"marker": "d", "mfc": "none"})):
        marks = [
            (target.bound if target.kind == "faster" else 1 / target.bound, place)
            for place, row in enumerate(rows)
            if (target := getattr(row, level))
        ]
        axes.plot([x for x, _ in marks], [y for _, y in marks], "k", ls="", label=level, **style)
    axes.set_yticks(range(len(rows)), [f"{row.work} · {row.against}" for row in rows], size=8)
    axes.set(xscale="log", ylim=(len(rows), -1), xlabel="bandmorph's speed ÷ the peer's")
    axes.secondary_yaxis("right").set_yticks(
        range(len(rows)), [f"{_figure(speed)}×" for speed in speeds], size=8
    )
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}×"))
    axes.axvline(1, color="black", linewidth=0.8)
    axes.legend(loc="upper right", title="Target")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)


def rewrite(results: Results, page: Path, avx2: Results | None = None) -> None:
    """Replace what lies between the page's markers, and draw its chart."""
    before, _, rest = page.read_text(encoding="utf-8").partition(START)
    _, end, after = rest.partition(END)
    if not end:
        raise SystemExit(f"{page} must hold the lines {START} and {END}.")
    chart = "images/performance.png"
    draw(results, page.parent / chart)
    body = f"![bandmorph's speed against each peer]({chart})\n\n{markdown(results, avx2)}"
    page.write_text(f"{before}{START}\n\n{body}\n\n{END}{after}", encoding="utf-8")
