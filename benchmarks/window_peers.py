"""What a user would write without bandmorph for the filters that exist only inside a window.

Both take (bands, h, w) pixels and an odd size, and clip windows at the edge.
"""

from itertools import combinations, product

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

_ROWS_AT_ONCE = 32  # keeps NumPy's temporaries in cache


def numpy_vector_median(pixels: np.ndarray, size: int) -> np.ndarray:
    """The vector median in float32 NumPy: one array operation for each pair of window places."""
    reach = size // 2
    padding = ((0, 0), (reach, reach), (reach, reach))
    padded = np.pad(pixels.astype(np.float32), padding)
    inside = np.pad(np.ones((1, *pixels.shape[1:]), np.float32), padding)[0]
    places = list(product(range(size), repeat=2))
    result = np.empty_like(pixels)
    width = pixels.shape[2]
    for top in range(0, pixels.shape[1], _ROWS_AT_ONCE):
        rows = min(_ROWS_AT_ONCE, pixels.shape[1] - top)
        views = [np.s_[..., top + y : top + y + rows, x : x + width] for y, x in places]
        samples = np.stack([padded[view] for view in views])
        present = np.stack([inside[view] for view in views])
        sums = np.where(present > 0, np.float32(0), np.float32(np.inf))
        for i, j in combinations(range(len(places)), 2):
            difference = samples[i] - samples[j]
            distance = np.sqrt(np.einsum("byx,byx->yx", difference, difference))
            sums[i] += distance * present[j]
            sums[j] += distance * present[i]
        best = sums.argmin(axis=0)[None, None]
        result[:, top : top + rows] = np.take_along_axis(samples, best, axis=0)[0]
    return result


def scipy_graph_median(pixels: np.ndarray, size: int) -> np.ndarray:
    """The Euclidean graph median, window by window, on SciPy's minimum spanning tree."""
    reach = size // 2
    result = np.empty_like(pixels)
    for y, x in np.ndindex(pixels.shape[1:]):
        window = pixels[:, max(y - reach, 0) : y + reach + 1, max(x - reach, 0) : x + reach + 1]
        vectors, copies = np.unique(window.reshape(len(pixels), -1).T, axis=0, return_counts=True)
        path = _graph_path(vectors.astype(np.float64))
        result[:, y, x] = vectors[np.repeat(path, copies[path])[(copies.sum() - 1) // 2]]
    return result


def _graph_path(vectors: np.ndarray) -> list[int]:
    if len(vectors) == 1:
        return [0]
    weights = cdist(vectors, vectors)
    members, saliency, level = np.arange(len(vectors)), np.zeros(len(vectors)), 1
    while len(members) > 2:
        tree = minimum_spanning_tree(np.triu(weights[np.ix_(members, members)]))
        degrees = np.diff(tree.indptr) + np.bincount(tree.indices, minlength=len(members))
        saliency[members] += level * degrees
        members, level = members[degrees == 1], level + 1
    low, high = sorted(members, key=lambda vertex: vectors[vertex] @ vectors[vertex])
    path, waiting = [low], [vertex for vertex in range(len(vectors)) if vertex not in (low, high)]
    while waiting:
        path.append(waiting.pop(np.argmin(weights[path[-1], waiting] * saliency[waiting])))
    return [*path, high]
