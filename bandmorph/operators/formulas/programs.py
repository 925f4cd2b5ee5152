"""Turns formulas into a program: a list of simple steps, none of which comes twice."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from bandmorph.errors import InputError, quoted, warn_of
from bandmorph.operators.formulas.names import NEED_REFLECTANCE, Kind, Scope
from bandmorph.operators.formulas.syntax import COMPARISONS, Term, fault, parse

_ARITHMETIC = {"+": "add", "-": "subtract", "*": "multiply", "//": "floor_divide", "%": "remainder"}
_ON_BITS = {"&": "bit_and", "|": "bit_or", "^": "bit_xor", "<<": "shift_left", ">>": "shift_right"}
# On 0 and 1, these are the logical operations.
_ON_TRUTHS = {"and": "min", "&": "min", "or": "max", "|": "max", "^": "unequal"}
_COMPARING = {"<": "less", "<=": "at_most", "==": "equal", "!=": "unequal"}


class Step(NamedTuple):
    """An operation on the values of earlier steps. NaN stands for every invalid value."""

    operation: str
    operands: tuple[int, ...] = ()
    argument: float = 0  # the value of a "constant", or the position of the input to "load"


class Program(NamedTuple):
    steps: tuple[Step, ...]
    results: tuple[int, ...]  # the step that gives each formula
    variables: tuple[int, ...]  # the position in the scope of each input
    is_logical: bool  # every result is


class _Value(NamedTuple):
    step: int
    kind: Kind
    constant: float | None = None


def _widest(values: Sequence[_Value]) -> Kind:
    return max((value.kind for value in values), key=lambda kind: kind.value)


class _TermError(Exception):
    """What is wrong with the term at hand. Whoever holds the text adds the place."""


class _Builder:
    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self.steps: dict[Step, int] = {}
        self.inputs: dict[int, int] = {}

    def formula(self, text: str) -> _Value:
        stack: list[_Value] = []
        for term in parse(text):
            operands = [stack.pop() for _ in range(term.operands)][::-1]
            try:
                stack.append(self._term(term, operands))
            except _TermError as problem:
                raise fault(text, term.place, str(problem)) from None
        return stack[0]

    def _add(self, operation: str, kind: Kind, *operands: _Value, argument: float = 0) -> _Value:
        step = Step(operation, tuple(operand.step for operand in operands), argument)
        return _Value(self.steps.setdefault(step, len(self.steps)), kind)

    def _constant(self, value: float, kind: Kind = Kind.INTEGER) -> _Value:
        return self._add("constant", kind, argument=value)._replace(constant=value)

    def _fold(self, operation: str, kind: Kind, values: Sequence[_Value]) -> _Value:
        return functools.reduce(lambda a, b: self._add(operation, kind, a, b), values)

    def _term(self, term: Term, operands: Sequence[_Value]) -> _Value:
        if term.kind == "operation":
            return self._operation(str(term.value), operands)
        if term.kind in ("integer", "number"):
            kind = Kind.INTEGER if term.kind == "integer" else Kind.REAL
            return self._constant(float(term.value), kind)
        name = str(term.value).casefold()
        if term.kind == "name" and name in self._scope.indices and not self._scope.find(name):
            return self._index(name)
        return self._variable(term.value)

    def _variable(self, key: str | float) -> _Value:
        scope, found = self._scope, self._scope.find(key)
        shown = quoted(key) if isinstance(key, str) else f"{key:g}"
        if not found:
            near = scope.nearest(key) if isinstance(key, str) else scope.counting()
            raise _TermError(f"there is no {scope.noun} {shown}. {near}{scope.listing()}")
        if len(found) > 1:
            first, second = (scope.variables[position] for position in found[:2])
            if first.name == second.name:
                first, second = first._replace(name=""), second._replace(name="")
            raise _TermError(
                f"{shown} fits {len(found)} {scope.noun}s. Name one, such as {first.spelling} or "
                f"{second.spelling}. {scope.counting()}{scope.listing()}"
            )
        position = self.inputs.setdefault(found[0], len(self.inputs))
        return self._add("load", scope.variables[found[0]].kind, argument=position)

    def _index(self, name: str) -> _Value:
        text = self._scope.indices[name]
        needed = dict.fromkeys(term.value for term in parse(text) if term.kind == "name")
        if lacking := [str(band) for band in needed if not self._scope.find(band)]:
            raise _TermError(
                f"{name} is {text}, and no band is known as {' or '.join(lacking)}. Write it out "
                f"with the bands that you mean. {self._scope.listing()}"
            )
        kinds = {self._variable(band).kind for band in needed}
        if name in NEED_REFLECTANCE and Kind.INTEGER in kinds:
            doubt = f"{name} needs reflectance, from 0 to 1, and got integers without a scale."
            warn_of([doubt, f"Give the bands their scale, or scale them in the formula: {text}."])
        return self.formula(text)

    def _truth(self, value: _Value, operation: str) -> _Value:
        """Flags such as `qa & 8`, and masks of 0 and 1, are true where they are not 0."""
        if value.kind is Kind.LOGICAL:
            return value
        if value.kind is Kind.REAL or value.constant is not None:
            raise _TermError(
                f"`{operation}` needs a condition, and got a number. Compare it, as in x > 0."
            )
        return self._compare("!=", value, self._constant(0))

    def _compare(self, symbol: str, first: _Value, second: _Value) -> _Value:
        if symbol in (">", ">="):
            symbol, first, second = symbol.replace(">", "<"), second, first
        return self._add(_COMPARING[symbol], Kind.LOGICAL, first, second)

    def _bits(self, symbol: str, operands: Sequence[_Value]) -> _Value:
        kinds = {operand.kind for operand in operands}
        if kinds == {Kind.LOGICAL} and symbol not in ("<<", ">>"):
            if symbol == "~":
                return self._operation("not", operands)
            return self._add(_ON_TRUTHS[symbol], Kind.LOGICAL, *operands)
        if Kind.REAL in kinds:
            advice = {"^": " For a power, write **.", "~": ""}.get(symbol, "")
            advice += " To join conditions, write `and` or `or`." * (symbol in "&|")
            raise _TermError(
                f"{symbol} works on the bits of integers, and got floats or scaled values. For "
                f"the stored integers, set `raw`.{advice}"
            )
        if symbol == "~":
            return self._add("subtract", Kind.INTEGER, self._constant(-1), *operands)
        if Kind.LOGICAL in kinds and symbol in _ON_TRUTHS:
            raise _TermError(f"{symbol} got a condition and a number. Write `and` or `or`.")
        if symbol == "^" and operands[1].constant in (2, 3):
            warn_of(["In an expression, ^ is the exclusive or of bits. For a power, write **."])
        return self._add(_ON_BITS[symbol], Kind.INTEGER, *operands)

    def _operation(self, name: str, operands: Sequence[_Value]) -> _Value:
        first, *others = operands
        number = Kind.REAL if _widest(operands) is Kind.REAL else Kind.INTEGER
        if name.split()[0] in COMPARISONS:
            pairs = zip(name.split(), operands, others, strict=False)
            return self._fold("min", Kind.LOGICAL, [self._compare(*pair) for pair in pairs])
        if name in (*_ON_BITS, "~"):
            return self._bits(name, operands)
        match name:
            case "+" | "-" if not others:
                sign = self._constant(1 if name == "+" else -1)
                return self._add("multiply", number, sign, first)
            case "and" | "or":
                truths = [self._truth(operand, name) for operand in operands]
                return self._add(_ON_TRUTHS[name], Kind.LOGICAL, *truths)
            case "not":
                return self._compare("==", self._truth(first, name), self._constant(0))
            case "where":
                return self._add(name, _widest(others), self._truth(first, name), *others)
            case "isin":
                matches = [self._compare("==", first, other) for other in others]
                return self._fold("max", Kind.LOGICAL, matches)
            case "min" | "max":
                return self._fold(name, _widest(operands), operands)
            case "clip":
                return self._add("min", number, self._add("max", number, *operands[:2]), others[1])
            case "abs":
                return self._add(name, number, first)
            case "**" if others[0].constant == 2:
                return self._add("multiply", Kind.REAL, first, first)
            case "**" | "/" | "sqrt" | "log10":
                operation = {"**": "power", "/": "divide"}.get(name, name)
                return self._add(operation, Kind.REAL, *operands)
        return self._add(_ARITHMETIC[name], number, *operands)


def program_of(texts: Sequence[str], scope: Scope) -> Program:
    """One program for all these formulas, which share what they have in common."""
    builder = _Builder(scope)
    values = [builder.formula(text) for text in texts]
    results = tuple(value.step for value in values)
    is_logical = _widest(values) is Kind.LOGICAL
    return Program(tuple(builder.steps), results, tuple(builder.inputs), is_logical)


def not_logical(text: str, need: str) -> InputError:
    """The error for a formula that gives a number where it must be true or false."""
    return fault(text, parse(text)[-1].place, f"this gives a number, and {need}. Compare it.")
