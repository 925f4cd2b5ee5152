"""Operators as expressions: small frozen graphs of a few primitives, which hold no pixels."""

import dataclasses
import functools
import hashlib
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bandmorph._stored_names import stored_as, stored_name
from bandmorph.errors import InputError
from bandmorph.operators import limits
from bandmorph.operators.footprints import Footprint
from bandmorph.operators.needs import Shape, need_of
from bandmorph.operators.orders import Order


def _identity(value: object) -> object:
    if isinstance(value, Node | Order):
        return value.token
    if isinstance(value, Footprint):
        return value._chords
    if isinstance(value, tuple):
        return tuple(map(_identity, value))
    if isinstance(value, np.dtype):
        return value.name
    if dataclasses.is_dataclass(type(value)):  # known by its fields, even if it can be called
        return value
    return tuple(stored_name(value).rsplit(".", 1)) if callable(value) else value


def digest(*values: object) -> str:
    """A name for these values that is the same in every process."""
    return hashlib.sha256(repr(_identity(values)).encode()).hexdigest()[:32]


def code_bytes(order: Order, spectrum: tuple[int, np.dtype]) -> int:
    """The size of a pixel's code, which may be packed into one word."""
    codec = order.codec(*spectrum)
    size = codec.planes * codec.word.itemsize
    return 1 << (size - 1).bit_length() if size <= 8 else size


def coding_memory(order: Order, spectrum: tuple[int, np.dtype], shape: Shape) -> int:
    """The bytes of a block's codes, and of making them."""
    words = -(-code_bytes(order, spectrum) // 8) * 8
    return words * math.prod(shape) + order.codec(*spectrum).working_memory(shape)


class Marking(NamedTuple):
    """What makes a pixel invalid, NaN aside."""

    nodata: tuple[tuple[float, ...], ...]  # the nodata values of each band
    rule: str  # invalid if "any" band is missing, if "all" are, or for "each" band apart
    masks: tuple["Node", ...] = ()  # zero marks a pixel, or a band of it, as missing


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Node:
    """An image. Its bands, type and validity are those of its first source, unless it says so."""

    @functools.cached_property
    def sources(self) -> tuple["Node", ...]:
        values = (getattr(self, field.name) for field in dataclasses.fields(self))
        return tuple(value for value in values if isinstance(value, Node))

    @property
    def reach(self) -> tuple[int, int]:
        """How many rows and columns of its sources each pixel looks at, to either side."""
        return 0, 0

    @functools.cached_property
    def spectrum(self) -> tuple[int, np.dtype]:
        """The band count and type."""
        return self.sources[0].spectrum

    @property
    def pixel_bytes(self) -> int:
        return self.spectrum[0] * self.spectrum[1].itemsize

    @property
    def held_bytes(self) -> int:
        """The size of a pixel of the result, in the form in which the next node gets it."""
        return self.pixel_bytes

    @property
    def working_bytes(self) -> int:
        """The memory that computing a pixel takes besides."""
        return 2 * self.held_bytes + 32

    def working_memory(self, shape: Shape) -> int:
        """The same for a whole block, with all that does not follow its pixels."""
        return self.working_bytes * math.prod(shape)

    @property
    def coded_by(self) -> Order | None:
        """The order whose codes it reads and gives; None for pixels."""
        return None

    @functools.cached_property
    def marking(self) -> Marking | None:
        """A marking that would give just the validity that this image has."""
        return self.sources[0].marking

    @functools.cached_property
    def token(self) -> str:
        fields = (getattr(self, field.name) for field in dataclasses.fields(self))
        return digest(type(self), *fields)

    @functools.cached_property
    def depth(self) -> int:
        """The most primitives in sequence that lead here."""
        return max((source.depth + 1 for source in self.sources), default=0)

    @functools.cached_property
    def origins(self) -> tuple["Node", ...]:
        """The inputs behind this node, as it first needs them."""
        return origins_of(self.sources)

    @functools.cached_property
    def has_rounds(self) -> bool:
        """Whether it, or a node behind it, converges by rounds."""
        own = getattr(self, "rounds", None) is not None
        return own or any(source.has_rounds for source in self.sources)

    @functools.cached_property
    def largest_square(self) -> int:
        """The greatest `square_side` that it, or a node behind it, asks for."""
        return max([getattr(self, "square_side", 0), *(s.largest_square for s in self.sources)])

    def __post_init__(self) -> None:
        # Filled now, so that a long chain neither recurses nor is walked again at each step.
        _ = self.token, self.spectrum, self.marking, self.origins
        _ = self.has_rounds, self.largest_square
        if self.depth > limits.LONGEST_CHAIN:
            raise InputError(
                f"This image takes over {limits.LONGEST_CHAIN:,} windows and reconstructions in "
                "sequence, which is the limit. Write it part of the way, and go on from that file."
            )

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle recurses, so it is first handed the nodes 2^k, ..., 2 and 1 steps behind.

        2^k divides the depth. A chain then nests by the logarithm of its length.
        """
        behind = [self]
        for _ in range(self.depth & -self.depth):
            behind.append(max(behind[-1].sources, key=lambda node: node.depth))
        first = (behind[1 << k] for k in reversed(range((len(behind) - 1).bit_length())))
        return _blank, (type(self), *first), vars(self)

    def __hash__(self) -> int:
        return hash(self.token)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Node) and self.token == other.token


def _blank(kind: type[Node], *_: Node) -> Node:
    return object.__new__(kind)


@stored_as("bandmorph.operators.expression.Input")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Input(Node):
    name: str
    bands: int
    dtype: np.dtype

    @functools.cached_property
    def spectrum(self) -> tuple[int, np.dtype]:
        return self.bands, self.dtype

    @functools.cached_property
    def marking(self) -> Marking | None:
        return None


@stored_as("bandmorph.operators.expression.Marked")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Marked(Node):
    """The same pixels, with their validity worked out."""

    source: Node
    by: Marking

    @functools.cached_property
    def sources(self) -> tuple[Node, ...]:
        return self.source, *self.by.masks

    @property
    def working_bytes(self) -> int:
        return 8

    @functools.cached_property
    def marking(self) -> Marking | None:
        return self.by


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Window(Node):
    """One pixel of each window, chosen by its code."""

    source: Node
    order: Order
    footprint: Footprint

    @property
    def held_bytes(self) -> int:
        return code_bytes(self.order, self.spectrum)

    @property
    def coded_by(self) -> Order | None:
        return self.order

    @property
    def reach(self) -> tuple[int, int]:
        return self.footprint.reach


@stored_as("bandmorph.operators.expression.Extremum")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Extremum(_Window):
    """The least, or if `high` the greatest, of `source[x + b]`; `fallback` if there is none."""

    high: bool
    fallback: Node | None

    def working_memory(self, shape: Shape) -> int:
        rows, columns = (
            min(2 * n + 1, 2 * side) for n, side in zip(self.reach, shape, strict=True)
        )
        ring = (rows + 2) * (columns + min(2 * columns + 640, shape[1] + 256))
        # The rows of 5 to 16 planes lie at a fixed pitch, however narrow the block.
        pitched = min(rows + 2, 258) * min(self.held_bytes, 16) * 4288 * (self.held_bytes > 4)
        return max(self.held_bytes * ring, pitched) + 4 * math.prod(shape)


@stored_as("bandmorph.operators.expression.Rank")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Rank(_Window):
    quantile: float

    def working_memory(self, shape: Shape) -> int:
        side = max(40, 2 * max(self.reach))
        sorted_blocks = 32 * side * (shape[1] + 2 * side) + 64 * self.footprint.size
        return (2 * self.held_bytes + 56) * math.prod(shape) + sorted_blocks


@stored_as("bandmorph.operators.expression.Mapped")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Mapped(Node):
    """`function(*blocks of the inputs, *arguments)`, which returns (band, y, x) pixels.

    `changes` is the new band count and type. None promises that each valid pixel of the result
    is a valid pixel of an input, and that invalid pixels are left as they were.
    """

    function: Callable[..., np.ndarray]
    inputs: tuple[Node, ...]
    arguments: tuple[Any, ...] = ()
    window: tuple[int, int] = (0, 0)
    changes: tuple[int, np.dtype] | None = None

    @functools.cached_property
    def sources(self) -> tuple[Node, ...]:
        return self.inputs

    @property
    def reach(self) -> tuple[int, int]:
        return self.window

    def working_memory(self, shape: Shape) -> int:
        stated = need_of(self.function)
        return stated(self, shape) if stated else super().working_memory(shape)

    @functools.cached_property
    def spectrum(self) -> tuple[int, np.dtype]:
        return self.changes or self.inputs[0].spectrum

    @functools.cached_property
    def marking(self) -> Marking | None:
        return None if self.changes else self.inputs[0].marking


@stored_as("bandmorph.operators.expression.Part")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Part(Node):
    """Some bands of a source that holds several results, so that they are computed together."""

    source: Node
    first: int
    bands: int
    dtype: np.dtype

    @functools.cached_property
    def spectrum(self) -> tuple[int, np.dtype]:
        return self.bands, self.dtype

    @property
    def working_bytes(self) -> int:
        return 0

    @functools.cached_property
    def marking(self) -> Marking | None:
        return None

    def of(self, pixels: np.ndarray) -> np.ndarray:
        """Its share of the source's (..., band, y, x) pixels."""
        share = pixels[..., self.first : self.first + self.bands, :, :]
        return share.astype(self.dtype, copy=False)


def origins_of(nodes: Sequence[Node]) -> tuple[Node, ...]:
    """The inputs that some nodes are or need, in the sequence of `walk`."""
    each = [node.origins or (node,) for node in nodes]
    return each[0] if len(each) == 1 else tuple(dict.fromkeys(itertools.chain(*each)))


def walk(targets: Iterable[Node], stop: Callable[[Node], bool] = lambda node: False) -> list[Node]:
    """The targets and what they need, sources first, without going behind a `stop` node."""
    done: dict[Node, None] = {}
    pending = list(targets)[::-1]
    while pending:
        node = pending[-1]
        waiting = [] if stop(node) else [source for source in node.sources if source not in done]
        if waiting:
            pending += waiting[::-1]
        else:
            done[pending.pop()] = None
    return list(done)


def replaced(targets: Sequence[Node], changes: Mapping[Node, Node]) -> list[Node]:
    """The targets, with some of the nodes behind them exchanged for others."""
    new = dict(changes)

    def changed(value: Any) -> Any:
        if isinstance(value, Marking):
            return value._replace(masks=changed(value.masks))
        if type(value) is tuple:
            return tuple(map(changed, value))
        return new.get(value, value) if isinstance(value, Node) else value

    for node in walk(targets):
        if any(source in new for source in node.sources):
            fields = dataclasses.fields(node)
            new[node] = type(node)(*(changed(getattr(node, field.name)) for field in fields))
    return list(map(changed, targets))
