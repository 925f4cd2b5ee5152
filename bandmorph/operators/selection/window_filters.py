"""Filters that order the samples of each window among themselves, on one block.

Each takes `pixels` (bands, h, w), `valid` (h, w) or None, and a boolean `window` whose origin
is at `shape // 2`, and returns bit-exact copies of window samples. Invalid pixels and the outside
take no part; an invalid pixel, or one whose window is empty, keeps its input. `codes` are
(words, h, w) unsigned, most significant first.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from bandmorph.errors import InputError
from bandmorph.operators.kernels.selection import graph
from bandmorph.operators.selection import criteria
from bandmorph.operators.selection.least_sum import LeastSum, search_bytes
from bandmorph.operators.selection.sections import (
    UNUSED,
    Section,
    largest_geometry,
    section_bytes,
    select,
)

_MEDIANS = {
    "vmf": criteria.distances,
    "bvdf": criteria.angles,
    "ddf": criteria.distances_times_angles,
}
_GRAPH_SAMPLES = {"least": graph.LEAST, "median": graph.MEDIAN, "greatest": graph.GREATEST}
_USES_DISTANCE_AND_ANGLE = {
    "euclidean": (True, False),
    "angle": (False, True),
    "mixed": (True, True),
}


def least_sum_memory(window: np.ndarray, bands: int, shape: tuple[int, int], tables: int) -> int:
    """The bytes that `vector_median` or `d_alpha` takes, if it holds so many tables of costs."""
    geometry = largest_geometry(window, bands, shape)
    return section_bytes(geometry, bands) + search_bytes(geometry, tables)


def graph_memory(window: np.ndarray, bands: int, shape: tuple[int, int]) -> int:
    """The bytes that `graph_filter` takes, with a weight for each pair of samples."""
    geometry = largest_geometry(window, bands, shape)
    return section_bytes(geometry, bands) + 8 * int(geometry.window.sum()) ** 2


def vector_median(
    pixels: np.ndarray, valid: np.ndarray | None, window: np.ndarray, method: str
) -> np.ndarray:
    """Take the sample with the least sum of distances, of angles, or product of those sums."""
    return select(pixels, valid, window, LeastSum(_MEDIANS[method]))


def d_alpha(
    pixels: np.ndarray,
    valid: np.ndarray | None,
    window: np.ndarray,
    alpha: float,
    codes: np.ndarray,
    beta: float | None = None,
) -> np.ndarray:
    """Take the sample with the least Σ|code difference|^α (Chanussot & Lambert 1997).

    With a β the sum is Σ‖difference‖_β^α, and the lowest code wins a tie.
    """
    if beta is None:
        criterion = partial(criteria.code_differences, float(alpha), codes)
    else:
        criterion = partial(criteria.norms, float(alpha), float(beta), codes)
    return select(pixels, valid, window, LeastSum(criterion))


def graph_filter(
    pixels: np.ndarray,
    valid: np.ndarray | None,
    window: np.ndarray,
    which: str,
    weight: str,
    reference: Sequence[float] | None,
) -> np.ndarray:
    """Take the least, median or greatest sample of each window's graph ordering."""
    colour = np.zeros(len(pixels)) if reference is None else np.array(reference, np.float64)
    if colour.shape != (len(pixels),):
        raise InputError(
            f"The graph order's reference has {colour.size} values, but the image has "
            f"{len(pixels)} bands. Give one value for each band."
        )
    distances, angles = _USES_DISTANCE_AND_ANGLE[weight]
    sample = _GRAPH_SAMPLES[which]

    def choose(section: Section) -> np.ndarray:
        samples = section.samples._replace(values=section.values)
        metric = (section.directions if angles else UNUSED, distances, angles)
        targets = (section.geometry.windows, section.geometry.origin, section.wanted)
        return graph.choose_on_graph(samples, metric, colour, sample, targets)

    return select(pixels, valid, window, choose)
