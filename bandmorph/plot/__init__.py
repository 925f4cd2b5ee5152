"""Pictures in one call, in map coordinates. They need the extra `plot`.

Each gives a Matplotlib figure, which shows itself at the end of a notebook cell and has
`savefig`. Of a large scene they hold one pixel in every few, and never average spectra. Along an
extra dimension, such as time, they show the first slice.
"""

from bandmorph.plot.functions import (
    before_after,
    changes,
    convergence,
    explore,
    false_spectra,
    orders,
    profile,
    show,
)

__all__ = [
    "before_after",
    "changes",
    "convergence",
    "explore",
    "false_spectra",
    "orders",
    "profile",
    "show",
]
