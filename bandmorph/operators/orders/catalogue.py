"""Every order that a string can name."""

from bandmorph.operators.orders import adapted, auto, colour, curves, graph, mixing, reduced, tensor
from bandmorph.operators.orders.base import Order

_KINDS: tuple[type[Order], ...] = (
    mixing.BitmixOrder,
    mixing.LexicographicOrder,
    mixing.MarginalOrder,
    auto.AutoOrder,
    mixing.SingleBandOrder,
    reduced.NormOrder,
    reduced.NdviOrder,
    reduced.PrincipalComponentOrder,
    reduced.MahalanobisOrder,
    curves.HilbertOrder,
    curves.ZigzagOrder,
    curves.RegazzoniOrder,
    colour.MaxMinOrder,
    colour.IntensityOrder,
    colour.LuminanceOrder,
    colour.SaturationOrder,
    colour.HueOrder,
    adapted.AdaptedOrder,
    tensor.EigenLexicographicOrder,
    tensor.EigenBitmixOrder,
    graph.GraphOrder,
)
ORDERS = {kind.name: kind for kind in _KINDS}
#: The baselines of Chevallier & Angulo that are other orders under another name.
ALIASES = {"lex1": "lexicographic", "bmix1": "bitmix:stretch=fit,percentiles=0/100,depth=8"}
