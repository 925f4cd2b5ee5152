"""Slow, obvious versions of the window filters, in exact or many-digit arithmetic."""

from fractions import Fraction
from functools import cache
from itertools import combinations

import mpmath
import numpy as np


def filtered(pixels, valid, window, choose):
    """Apply `choose`, which takes a list of tuples and returns one of them, to every window."""
    _, height, width = pixels.shape
    valid = np.ones((height, width), bool) if valid is None else valid
    shifts = np.argwhere(window) - np.array(window.shape) // 2
    result = pixels.copy()
    for y, x in np.argwhere(valid):
        places = [(y + dy, x + dx) for dy, dx in shifts]
        samples = [
            tuple(pixels[:, v, u].tolist())
            for v, u in places
            if 0 <= v < height and 0 <= u < width and valid[v, u]
        ]
        if samples:
            result[:, y, x] = choose(samples)
    return result


def real(number):
    number = Fraction(number)
    return mpmath.mpf(number.numerator) / number.denominator


def differences(a, b):
    return [abs(Fraction(u) - Fraction(v)) for u, v in zip(a, b, strict=True)]


@cache
def distance(a, b):
    return mpmath.sqrt(real(sum(d * d for d in differences(a, b))))


@cache
def angle(a, b):
    a, b = [Fraction(u) for u in a], [Fraction(v) for v in b]
    dot = sum(u * v for u, v in zip(a, b, strict=True))
    cross = sum(u * u for u in a) * sum(v * v for v in b) - dot * dot
    return mpmath.atan2(mpmath.sqrt(real(cross)), real(dot))


def least(candidates, score, key=None):
    """The candidate with the least score; `key` decides among scores equal to the last digits."""
    scores = {candidate: score(candidate) for candidate in set(candidates)}
    limit = min(scores.values()) * (1 + mpmath.eps * 2**20)
    return min((c for c, value in scores.items() if value <= limit), key=key)


@mpmath.workdps(100)
def vector_median(method, samples):
    def score(candidate):
        far = sum(distance(candidate, x) for x in samples) if method != "bvdf" else 1
        turn = sum(angle(candidate, x) for x in samples) if method != "vmf" else 1
        return far * turn

    return least(samples, score)


def d_alpha(alpha, code, samples):
    codes = {x: code(x) for x in samples}
    with mpmath.workprec(2 * max(codes.values()).bit_length() + 100):
        power = cache(lambda d: mpmath.mpf(d) ** alpha)
        return least(samples, lambda y: sum(power(abs(codes[y] - codes[x])) for x in samples), code)


@mpmath.workdps(100)
def d_alpha_beta(alpha, beta, code, samples):
    def score(y):
        return sum(_norm_power(min(x, y), max(x, y), alpha, beta) for x in samples)

    return least(samples, score, code)


@cache
def _norm_power(a, b, alpha, beta):
    return sum(real(d) ** beta for d in differences(a, b)) ** (mpmath.mpf(alpha) / beta)


WEIGHTS = {
    "euclidean": distance,
    "angle": angle,
    "mixed": lambda a, b: distance(a, b) * angle(a, b),
}


def rounded(number):
    return mpmath.mpf(mpmath.nstr(number, 60))


def kruskal_degrees(vertices, weight):
    tree_of, degrees = {v: v for v in vertices}, dict.fromkeys(vertices, 0)
    for a, b in sorted(combinations(vertices, 2), key=lambda e: (rounded(weight(*e)), e)):
        old, new = tree_of[a], tree_of[b]
        if old != new:
            tree_of = {v: new if tree == old else tree for v, tree in tree_of.items()}
            degrees[a] += 1
            degrees[b] += 1
    return degrees


@mpmath.workdps(100)
def graph_path(samples, weight="euclidean", reference=None):
    """Return the samples in graph order, and the saliency of each distinct one."""
    weight, vertices = WEIGHTS[weight], sorted(set(samples))
    saliency, members, level = dict.fromkeys(vertices, 0), vertices, 1
    if len(vertices) == 1:
        return samples, saliency
    while True:
        degrees = kruskal_degrees(members, weight)
        for vertex in members:
            saliency[vertex] += level * degrees[vertex]
        if len(members) == 2:
            break
        members, level = [v for v in members if degrees[v] == 1], level + 1
    reference = reference or (0,) * len(samples[0])
    low, high = sorted(members, key=lambda v: (distance(v, reference), v))
    path = [low]
    while waiting := [v for v in vertices if v not in (*path, high)]:
        path.append(min(waiting, key=lambda v: (rounded(weight(path[-1], v) * saliency[v]), v)))
    return [v for v in (*path, high) for _ in range(samples.count(v))], saliency


def graph_sample(which, weight, reference, samples):
    path, _ = graph_path(samples, weight, reference)
    return path[{"least": 0, "median": (len(path) - 1) // 2, "greatest": -1}[which]]
