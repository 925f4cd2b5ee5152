"""The tables of the manual's appendix, in which a family of like rows shows only its worst."""

import dataclasses
import itertools
import re
from collections.abc import Iterable, Iterator

from benchmarks.harness import Row
from benchmarks.report import HEADER, cells, figure, table, tally
from benchmarks.results import Results

# Rows are a family if one of these matches the same text at the start of their work, and they have
# the same peer and targets.
FAMILIES = (
    r"Erosion, \S+, square(?= \d+$)",
    r"Erosion(?=, \S+, disk)",
    r"Erosion, \S+, square 15, ",
    r"Median, 3×uint8, square",
    r"Majority|Distance|Watershed|regions|Despike|Fill",
    r"Error at 10% noise, (?!median)",
    r"% of clean pixels changed, (?!median)",
    r"segment, (RMS error|edges)",
    r"simplify, flat zones at equal \w+",
    r"(Erosion|Median|Opening by reconstruction) \d+, (?=[a-z])|segment, (?=[a-z])",
    r"asf(?=, \S+, 256², first run)",
)
_NOISES = {
    "10% noise": "Pixels, in the scene's range",
    "noise in each band's range": "Pixels, in each band's range",
    "noise in single bands": "The values of each band apart",
}
_DENOISERS = {
    "despike": "`despike`",
    "despike band by band": "`despike` band by band",
    "vector median 3×3": "`vector_median`",
    "bit-mixing median 3×3": "`median`",
}


def _family(row: Row) -> tuple:
    starts = (match[0] for pattern in FAMILIES if (match := re.match(pattern, row.work)))
    return next(starts, row.work), row.against, row.must, row.goal


def folded(rows: Iterable[Row]) -> Iterator[Row]:
    """The worst row of each family, and any other that misses its "must"."""
    families: dict[tuple, list[Row]] = {}
    for row in rows:
        families.setdefault(_family(row), []).append(row)
    for family in families.values():
        worst, *rest = sorted(family, key=lambda row: row.ours / (row.peer or 1), reverse=True)
        note = f"; worst of {len(family)}" if rest else ""
        yield dataclasses.replace(worst, work=worst.work + note)
        yield from (row for row in rest if row.must and not row.must.is_met(row.ours, row.peer))


def _table(results: Results, keys: Iterable[str]) -> str:
    cases = {key: results.cases[key] for key in keys}
    lines, previous = [], None
    for row in folded(row for rows in cases.values() for row in rows or ()):
        if row.work.startswith("Error of") and not (row.must or row.goal):
            continue  # it is in the table of denoisers
        work, against, *figures, must, goal, _ = cells(row)
        verdicts = [v.replace("MISSED", "**missed**").removesuffix(" met") for v in (must, goal)]
        lines.append(("" if work == previous else work, against, *figures, *verdicts))
        previous = work
    lines += [(key, "**failed**", *[""] * 5) for key, rows in cases.items() if rows is None]
    return table(HEADER[:-1], "llrrrrr", lines)


def _denoisers(results: Results) -> Iterator[str]:
    def error(name: str, noise: str) -> str:
        work = f"Error of {name}, {noise}"
        if work == "Error of despike, 10% noise":
            work = "Error at 10% noise, median of the scenes"
        return figure(results.row(work, "band-by-band median 3×3").ours)

    yield (
        "These are mean absolute errors, as the median of the scenes, where that of a band-by-band "
        "median is 1. All windows are 3×3."
    )
    rows = [(label, *(error(n, noise) for n in _DENOISERS)) for noise, label in _NOISES.items()]
    yield table(("Uniform noise replaces 10% of", *_DENOISERS.values()), "lrrrr", rows)


def markdown(main: Results, avx2: Results) -> str:
    parts = [
        f"{tally(main.rows)} These counts include the rows that are not shown.",
        f"They were measured on {main.hardware}, with {main.software}.",
    ]
    for group, keys in itertools.groupby(main.cases, lambda key: key.split("/")[0]):
        parts += [f"### {group.replace('_', ' ').capitalize()}", _table(main, keys)]
        if group == "despike":
            parts += _denoisers(main)
    parts += [
        "### With AVX2 only",
        f"A second run repeated the rows that depend most on AVX-512, on {avx2.hardware}. "
        f"The peers went without it too. {tally(avx2.rows)}",
        _table(avx2, avx2.cases),
    ]
    return "\n\n".join(parts)
