"""The part of a scene that an order is fitted to."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Sample:
    """Valid, finite pixels, and the windows around those that were drawn."""

    #: (band, n): the drawn pixels and their neighbours, in the scene's own order.
    pixels: NDArray
    #: (k,): which of `pixels` were drawn.
    drawn: NDArray[np.intp]
    #: (k, m): which of `pixels` lie around each drawn one; -1 where there is none.
    neighbours: NDArray[np.int32]

    @property
    def nbytes(self) -> int:
        return self.pixels.nbytes + self.drawn.nbytes + self.neighbours.nbytes
