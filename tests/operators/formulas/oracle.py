"""Random formulas, each with its value by NumPy. Validity is carried beside the values."""

import operator
from typing import NamedTuple

import numpy as np


class Formula(NamedTuple):
    text: str
    values: np.ndarray  # float64
    valid: np.ndarray


def _on_integers(function):
    return lambda a, b: function(a.astype(np.int64), b.astype(np.int64))


# For each type of result: templates, the types of their operands, and what they mean.
RULES = {
    "real": [
        ("({} + {})", "real real", operator.add),
        ("({} - {})", "real integer", operator.sub),
        ("({} * {})", "real logical", operator.mul),
        ("({} * {})", "real real", operator.mul),
        ("({} / {})", "integer real", operator.truediv),
        ("({} // {})", "real real", operator.floordiv),
        ("({} % {})", "real real", operator.mod),
        ("({} ** 2)", "real", np.square),
        ("(-{})", "real", operator.neg),
        ("abs({})", "real", np.abs),
        ("sqrt({})", "real", np.sqrt),
        ("min({}, {}, {})", "real real integer", lambda *each: np.minimum.reduce(each)),
        ("MAX({}, {})", "real real", np.maximum),
        ("clip({}, {}, {})", "real real real", np.clip),
        ("where({}, {}, {})", "logical real real", np.where),
    ],
    "integer": [
        ("({} - {})", "integer integer", operator.sub),
        ("({} & {})", "integer integer", _on_integers(operator.and_)),
        ("({} | {})", "integer integer", _on_integers(operator.or_)),
        ("({} ^ ~{})", "integer integer", _on_integers(lambda a, b: a ^ ~b)),
        ("({} >> 3)", "integer", lambda a: a.astype(np.int64) >> 3),
        ("({} << 2)", "integer", lambda a: a.astype(np.int64) << 2),
        ("where({}, {}, {})", "logical integer integer", np.where),
    ],
    "logical": [
        ("({} < {})", "real real", operator.lt),
        ("({} >= {})", "real integer", operator.ge),
        ("({} <= {} > {})", "real real real", lambda a, b, c: (a <= b) & (b > c)),
        ("({} == {})", "integer integer", operator.eq),
        ("({} != {})", "real integer", operator.ne),
        ("isin({}, [0, {}, -1])", "integer integer", lambda a, b: np.isin(a, [0, -1]) | (a == b)),
        ("({} and {})", "logical logical", np.logical_and),
        ("({} & {})", "logical logical", np.logical_and),
        ("({} or {})", "logical logical", np.logical_or),
        ("({} | ~{})", "logical logical", lambda a, b: (a != 0) | (b == 0)),
        ("({} ^ {})", "logical logical", np.logical_xor),
        ("(not {})", "logical", np.logical_not),
    ],
}
_CONSTANTS = {"real": ["0.0", ".5", "1e308", "2.5e-3"], "integer": ["0", "1", "0x1F", "0b101"]}


def formula(random, kind, depth, variables):
    """`variables` are the formulas of one name, for each type."""
    if depth == 0 or random.random() < 0.1:
        leaf = variables[kind][random.integers(len(variables[kind]))]
        if kind == "logical" or random.random() < 0.8:
            return leaf
        text = str(random.choice(_CONSTANTS[kind]))
        value = float(text) if kind == "real" else float(int(text, 0))
        return Formula(text, np.full_like(leaf.values, value), np.ones_like(leaf.valid))
    template, kinds, meaning = RULES[kind][random.integers(len(RULES[kind]))]
    operands = [formula(random, each, depth - 1, variables) for each in kinds.split()]
    texts, values, valid = zip(*operands, strict=True)
    with np.errstate(all="ignore"):
        result = meaning(*values).astype(np.float64)
    counted = (valid[0], np.where(values[0], *valid[1:])) if meaning is np.where else valid
    return Formula(template.format(*texts), result, np.all([*counted, np.isfinite(result)], axis=0))
