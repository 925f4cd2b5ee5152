"""The tables that experiments return."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Table:
    title: str
    header: tuple[str, ...]
    rows: list[tuple[object, ...]]
    note: str = ""

    def markdown(self) -> str:
        lines = [self.header, ("---",) * len(self.header), *self.rows]
        table = "\n".join(f"| {' | '.join(map(_cell, line))} |" for line in lines)
        return "\n\n".join(part for part in (f"## {self.title}", table, self.note) if part)


def _cell(value: object) -> str:
    """Escape what Markdown would act on: a cell may hold the name of a user's file."""
    text = f"{value:.2f}" if isinstance(value, float) else " ".join(str(value).split())
    return "".join(f"\\{letter}" if letter in "\\|<>[]`*&" else letter for letter in text)
