"""Reads the text of a formula. Operators bind as they do in Python."""

import math
import re
import sys
from typing import NamedTuple

from bandmorph.errors import InputError, quoted
from bandmorph.operators import limits
from bandmorph.operators.orders.options import suggestion

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
# From the loosest to the tightest.
_LEVELS = (
    *(("or",), ("and",), ("not",), COMPARISONS, ("|",), ("^",), ("&",), ("<<", ">>")),
    *(("+", "-"), ("*", "/", "//", "%"), ("~",), ("**",)),
)
_BINDING = {symbol: level for level, symbols in enumerate(_LEVELS) for symbol in symbols}
_SIGN = _BINDING["~"]
_PREFIXES = {"not": _BINDING["not"], "~": _SIGN, "-": _SIGN, "+": _SIGN}
# The fewest and most arguments of each function, and an example.
FUNCTIONS: dict[str, tuple[int, float, str]] = {
    "abs": (1, 1, "abs(x)"),
    "band": (1, 1, 'band("near infrared"), or band(1) for the first band'),
    "clip": (3, 3, "clip(x, 0, 1)"),
    "isin": (2, math.inf, "isin(x, 3, 8, 9) or isin(x, [3, 8, 9])"),
    "log10": (1, 1, "log10(x)"),
    "max": (2, math.inf, "max(x, y)"),
    "min": (2, math.inf, "min(x, y)"),
    "sqrt": (1, 1, "sqrt(x)"),
    "where": (3, 3, "where(x > 0, x, 0)"),
}
_TOKEN = re.compile(
    r"""(?P<integer>(?:0x[0-9a-f]+|0b[01]+|[0-9]+)(?![\w.]))
      | (?P<number>(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[-+]?[0-9]+)?(?![\w.]))
      | (?P<name>[^\W\d]\w*)
      | (?P<text>"[^"]*"|'[^']*')
      | (?P<symbol>\*\*|//|<<|>>|[<>=!]=|&&|\|\||\w+|\S)""",
    re.VERBOSE | re.IGNORECASE,
)
_MEANT = {"=": "==", "&&": "and", "||": "or", "!": "not", "if": "where(condition, a, b)"}
_SHOWN = 30  # characters to either side of a fault


class Term(NamedTuple):
    """A number, a name, or an operation on the `operands` values that come just before it."""

    kind: str  # "integer", "number", "name", "band" or "operation"
    value: str | float
    place: int
    operands: int = 0


class _Token(NamedTuple):
    kind: str
    text: str
    place: int


def fault(text: str, place: int, problem: str) -> InputError:
    """An error that shows the formula, with a mark under the place."""
    line = "".join(each if each.isprintable() else " " for each in text)
    before, after = line[:place], line[place:]
    before = before if len(before) <= _SHOWN else f"...{before[-_SHOWN:]}"
    after = after if len(after) <= _SHOWN else f"{after[:_SHOWN]}..."
    return InputError(
        f"In the expression, at character {place + 1}: {problem}",
        f"  {before}{after}",
        f"  {' ' * len(before)}^",
    )


def _tokens(text: str) -> list[_Token]:
    found = []
    for match in _TOKEN.finditer(text):
        kind, word = str(match.lastgroup), match[0]
        if word.lower() in _BINDING:
            kind, word = "symbol", word.lower()
        found.append(_Token(kind, word, match.start()))
    return [*found, _Token("end", "", len(text.rstrip()))]


class _Parser:
    """Precedence climbing. The terms come out flat, so nothing later has to recurse."""

    def __init__(self, text: str) -> None:
        self._text, self._waiting = text, _tokens(text)[::-1]
        self._depth = 0
        self.terms: list[Term] = []

    @property
    def _next(self) -> _Token:
        return self._waiting[-1]

    def _takes(self, symbol: str) -> bool:
        if found := self._next.text == symbol:
            self._waiting.pop()
        return found

    def _unexpected(self, wanted: str) -> InputError:
        _, word, place = self._next
        found = quoted(word) if word else "the end"
        advice = f" Write {_MEANT[word]}." if word in _MEANT else ""
        return fault(self._text, place, f"expected {wanted}, and found {found}.{advice}")

    def expect(self, symbol: str, wanted: str) -> None:
        if not self._takes(symbol):
            raise self._unexpected(wanted)

    def _emit(self, token: _Token, operands: int, operation: str = "") -> None:
        self.terms.append(Term("operation", operation or token.text.lower(), token.place, operands))

    def formula(self, loosest: int = 0) -> _Token | None:
        """Read operators that bind at least so tightly. Returns the outermost binary one."""
        self._depth += 1
        if self._depth > limits.DEEPEST_FORMULA:
            problem = f"it is nested over {limits.DEEPEST_FORMULA} deep, which is the limit."
            raise fault(self._text, self._next.place, f"{problem} Split it into two steps.")
        self._operand(loosest)
        outermost = None
        while (word := self._next.text) not in ("not", "~") and _BINDING.get(word, -1) >= loosest:
            outermost = self._next
            if word in COMPARISONS:
                self._comparisons()
            else:
                self._waiting.pop()
                self.formula(_SIGN if word == "**" else _BINDING[word] + 1)
                self._emit(outermost, 2)
        self._depth -= 1
        return outermost

    def _comparisons(self) -> None:
        """A chain such as 0 < x < 1 is one operation, whose name lists the comparisons."""
        first, chain = self._next, []
        while self._next.text in COMPARISONS:
            chain.append(self._waiting.pop().text)
            inner = self.formula(_BINDING["<"] + 1)
            if inner and inner.text in ("&", "|", "^"):  # as in a > 0 & b > 0
                raise fault(
                    self._text,
                    inner.place,
                    f"{inner.text} binds tighter than a comparison. Join conditions with `and` or "
                    "`or`, or add brackets.",
                )
        self._emit(first, len(chain) + 1, " ".join(chain))

    def _operand(self, loosest: int) -> None:
        kind, word, place = token = self._next
        if word in _PREFIXES and _PREFIXES[word] >= loosest:
            self._waiting.pop()
            self.formula(_PREFIXES[word])
            self._emit(token, 1)
        elif self._takes("("):
            self.formula()
            self.expect(")", "an operator or ')'")
        elif kind in ("integer", "number"):
            self.terms.append(Term(kind, self._number(), place))
        elif kind == "name":
            self._waiting.pop()
            if self._takes("("):
                self._call(token)
            else:
                self.terms.append(Term("name", word, place))
        else:
            raise self._unexpected(f"band({word[:40]})" if kind == "text" else "a number or a name")

    def _number(self) -> float:
        _, word, place = self._waiting.pop()
        is_decimal = word[:2].lower() not in ("0x", "0b")
        value = float(word) if is_decimal else int(word, 0)
        if value > sys.float_info.max:
            raise fault(self._text, place, "this number is too large for float64.")
        return float(value)

    def _call(self, function: _Token) -> None:
        name = function.text.lower()
        if name not in FUNCTIONS:
            advice = suggestion(name[:100], FUNCTIONS)
            problem = f"there is no function {quoted(function.text)}. {advice}"
            raise fault(self._text, function.place, problem)
        fewest, most, example = FUNCTIONS[name]
        if name == "band":
            return self._band(example)
        self.formula()
        count = 1
        if self._takes(","):
            closing = self._takes_list() if name == "isin" else ""
            count += self._arguments()
            if closing:
                self.expect(closing, f"',' or '{closing}'")
        self.expect(")", "an operator, ',' or ')'")
        if not fewest <= count <= most:
            given = f"{count} argument{'s' * (count > 1)}"
            raise fault(self._text, function.place, f"{name} cannot take {given}. Write {example}.")
        return self._emit(function, count)

    def _takes_list(self) -> str:
        """The bracket that will close a list, if one opens here."""
        return "]" if self._takes("[") else ")" if self._takes("(") else ""

    def _arguments(self) -> int:
        count = 0
        while not count or self._takes(","):
            self.formula()
            count += 1
        return count

    def _band(self, example: str) -> None:
        kind, _, place = self._next
        if kind not in ("integer", "text"):
            raise self._unexpected(f"a number or a name in quotes, as in {example}")
        key = self._number() if kind == "integer" else self._waiting.pop().text[1:-1]
        self.terms.append(Term("band", key, place))
        self.expect(")", "')'")


def check_length(characters: int) -> None:
    if characters > limits.LONGEST_FORMULA:
        raise InputError(
            f"The expression has over {limits.LONGEST_FORMULA:,} characters, which is the limit. "
            "Split it into several steps."
        )


def parse(text: str) -> list[Term]:
    """The terms of a formula, each after its operands. Names are not looked up yet."""
    if not isinstance(text, str):
        raise InputError(f'An expression is text, such as "value > 0"; got {quoted(text)}.')
    check_length(len(text))
    parser = _Parser(text)
    parser.formula()
    parser.expect("", "an operator")
    return parser.terms
