"""Fills the manual's two pages from results, and keeps those so that it can do so again."""

import re
from collections.abc import Iterable
from pathlib import Path

from benchmarks import appendix, headlines
from benchmarks.results import Results

DOCS = Path(__file__).parents[1] / "docs"
_PUBLISHED = Path(__file__).parent / "published"


def published(name: str) -> Results:
    return Results.load(_PUBLISHED / f"{name}.json")


def _filled(page: Path, **parts: str) -> str:
    text = page.read_text(encoding="utf-8")
    for name, part in parts.items():
        start, end = f"<!-- {name}: start -->", f"<!-- {name}: end -->"
        if not (old := re.search(f"{start}.*{end}", text, re.DOTALL)):
            raise SystemExit(f"{page} must hold the lines {start} and {end}.")
        text = text.replace(old[0], f"{start}\n\n{part}\n\n{end}")
    return text


def rewrite(main: Results, avx2: Results, docs: Path = DOCS) -> None:
    """Replace what lies between the pages' markers, and draw the chart."""
    front, back = docs / "performance.md", docs / "benchmarks.md"
    texts = {
        front: _filled(front, scenes=headlines.scenes(main), contests=headlines.contests(main)),
        back: _filled(back, tables=appendix.markdown(main, avx2)),
    }
    for page, text in texts.items():
        page.write_text(text, encoding="utf-8")
    headlines.chart(main).savefig(docs / "images/performance.png", dpi=150)


def publish(main: Results, avx2: Results, keys: Iterable[str]) -> None:
    """`keys` are those of all cases: a part of a run could drop missed targets from the manual."""
    if absent := [key for key in keys if key not in main.cases]:
        raise SystemExit(f"The manual needs every case. These have not run: {', '.join(absent)}")
    if main.quick or avx2.quick:
        raise SystemExit("The manual does not show figures from --quick sizes.")
    rewrite(main, avx2)
    main.save(_PUBLISHED / "main.json")
    avx2.save(_PUBLISHED / "avx2.json")
