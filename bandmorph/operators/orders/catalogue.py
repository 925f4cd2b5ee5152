"""Every order that a string can name."""

from bandmorph.operators.orders import graph, mixing
from bandmorph.operators.orders.base import Order

_KINDS: tuple[type[Order], ...] = (
    mixing.BitmixOrder,
    mixing.LexicographicOrder,
    mixing.MarginalOrder,
    mixing.SingleBandOrder,
    graph.GraphOrder,
)
ORDERS = {kind.name: kind for kind in _KINDS}
ALIASES: dict[str, str] = {}
