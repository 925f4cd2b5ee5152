"""Rows as text: their figures, their verdicts and their tally."""

import re
from collections.abc import Iterable, Sequence

from benchmarks.harness import Row, Target

HEADER = ("Work", "Against", "Ours", "Theirs", "Ratio", "Must", "Goal", "Copies")
_WIDTHS = (58, 28, 9, 9, 15, 18, 18, 6)
_VERDICTS = {True: "met", False: "MISSED", None: "not judged"}


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def amount(value: float | None, unit: str) -> str:
    if value is None:
        return ""
    if unit == "bytes":
        return f"{value / 2**20:.0f} MiB"
    if unit == "count":
        return figure(value)
    return f"{figure(value)} s" if value >= 1 else f"{figure(1000 * value)} ms"


def _ratio(row: Row) -> str:
    """In the direction of the row's target."""
    if row.peer is None:
        return ""
    if any(target and target.kind == "faster" for target in (row.must, row.goal)):
        return f"{figure(row.peer / row.ours)}× {'speed' if row.unit == 'seconds' else 'fewer'}"
    return f"{figure(row.ours / row.peer)}×" + (" time" if row.unit == "seconds" else "")


def _verdict(target: Target | None, row: Row) -> str:
    if target is None:
        return ""
    bounds = {
        "faster": f"≥{target.bound:g}×",
        "within": f"≤{target.bound:g}×",
        "under": f"<{amount(target.bound, row.unit)}",
    }
    return f"{bounds[target.kind]} {_VERDICTS[target.is_met(row.ours, row.peer)]}"


def cells(row: Row) -> tuple[str, ...]:
    """The last is our time in copies of the input's pixels."""
    amounts = amount(row.ours, row.unit), amount(row.peer, row.unit)
    verdicts = _verdict(row.must, row), _verdict(row.goal, row)
    copies = figure(row.ours / row.copy) if row.copy else ""
    return row.work, row.against, *amounts, _ratio(row), *verdicts, copies


def line(texts: tuple[str, ...]) -> str:
    return " ".join(map(str.ljust, texts, _WIDTHS)).rstrip()


def table(header: Sequence[str], alignment: str, rows: Iterable[Sequence[str]]) -> str:
    """Markdown. `alignment` has an l or an r for each column."""
    rule = [{"l": "---", "r": "--:"}[side] for side in alignment]
    text = "\n".join(f"| {' | '.join(texts)} |" for texts in (header, rule, *rows))
    return re.sub(r"(?<=\d) (?=(m?s|MiB) )", "\N{NO-BREAK SPACE}", text)


def tally(rows: Sequence[Row]) -> str:
    parts = []
    for level in ("must", "goal"):
        met = [getattr(r, level).is_met(r.ours, r.peer) for r in rows if getattr(r, level)]
        parts.append(f'{met.count(True)} of {len(met) - met.count(None)} "{level}" targets')
    return f"The {len(rows)} measured rows meet {' and '.join(parts)}."
