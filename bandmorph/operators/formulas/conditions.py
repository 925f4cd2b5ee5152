"""Formulas on the columns of a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from bandmorph.operators.formulas.names import Scope, Variable
from bandmorph.operators.formulas.programs import Program, not_logical, program_of
from bandmorph.operators.formulas.running import Operand, run


@dataclass(frozen=True)
class Condition:
    """A test of each row of a table."""

    text: str
    columns: tuple[str, ...]  # those that it names
    program: Program = field(repr=False)

    def __call__(self, table: Mapping[str, np.ndarray]) -> np.ndarray:
        """Where it holds. It does not where a number on the way is not finite."""
        columns = [np.asarray(table[name], np.float64) for name in self.columns]
        rows = len(columns[0] if columns else table[next(iter(table))])
        holds = np.empty((1, 1, rows), bool)
        run(self.program, [Operand(column[None]) for column in columns], holds)
        return holds[0, 0]


def condition_on(
    columns: Sequence[str], text: str, aliases: Mapping[str, tuple[str, ...]] | None = None
) -> Condition:
    """Parse and check a condition, such as "area >= 200 and elongation < 4"."""
    variables = [Variable(name, aliases=(aliases or {}).get(name, ())) for name in columns]
    program = program_of([text], Scope(variables, "column", has_indices=False))
    if not program.is_logical:
        raise not_logical(text, "a condition is true or false")
    return Condition(text, tuple(columns[position] for position in program.variables), program)
