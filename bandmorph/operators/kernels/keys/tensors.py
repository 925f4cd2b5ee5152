"""Symmetric 3×3 matrices, held as the six bands A11, A12, A13, A22, A23, A33."""

import math

import numpy as np

from bandmorph.operators.kernels.support.compiler import Floats, helper, kernel

_ROWS, _COLUMNS = (0, 0, 0, 1, 1, 2), (0, 1, 2, 1, 2, 2)


@helper
def _rotate(matrix: Floats, vectors: Floats, p: int, q: int) -> None:
    """One Jacobi rotation, which clears matrix[p, q]."""
    off, other = matrix[p, q], 3 - p - q
    ratio = (matrix[q, q] - matrix[p, p]) / (2.0 * off)
    tangent = math.copysign(1.0, ratio) / (abs(ratio) + math.sqrt(ratio * ratio + 1.0))
    cosine = 1.0 / math.sqrt(tangent * tangent + 1.0)
    sine = tangent * cosine
    matrix[p, p] -= tangent * off
    matrix[q, q] += tangent * off
    matrix[p, q] = matrix[q, p] = 0.0
    a, b = matrix[other, p], matrix[other, q]
    matrix[other, p] = matrix[p, other] = cosine * a - sine * b
    matrix[other, q] = matrix[q, other] = sine * a + cosine * b
    for row in range(3):
        a, b = vectors[row, p], vectors[row, q]
        vectors[row, p], vectors[row, q] = cosine * a - sine * b, sine * a + cosine * b


@kernel
def _diagonalise(values: Floats, i: int, matrix: Floats, vectors: Floats) -> None:
    """Leave pixel i's eigenvalues on the diagonal of `matrix`, its eigenvectors as columns."""
    for band in range(6):
        row, column = _ROWS[band], _COLUMNS[band]
        matrix[row, column] = matrix[column, row] = values[band, i]
        vectors[row, column] = vectors[column, row] = row == column
    for _ in range(12):
        settled = True
        for p, q in ((0, 1), (0, 2), (1, 2)):
            if abs(matrix[p, q]) > 1e-17 * (abs(matrix[p, p]) + abs(matrix[q, q])):
                _rotate(matrix, vectors, p, q)
                settled = False
        if settled:
            return


@kernel
def logarithms(values: Floats) -> Floats:
    """The matrix logarithms; not finite where a matrix is not positive definite."""
    out, matrix, vectors = np.zeros(values.shape), np.empty((3, 3)), np.empty((3, 3))
    for i in range(values.shape[1]):
        _diagonalise(values, i, matrix, vectors)
        broken = 0.0 * (matrix[0, 1] + matrix[0, 2] + matrix[1, 2])
        for k in range(3):
            logarithm = math.log(matrix[k, k]) + broken
            for band in range(6):
                out[band, i] += logarithm * vectors[_ROWS[band], k] * vectors[_COLUMNS[band], k]
    return out


@helper
def _pointing_up(vectors: Floats, k: int) -> tuple[float, float, float]:
    x, y, z = vectors[0, k], vectors[1, k], vectors[2, k]
    largest = x if abs(x) >= max(abs(y), abs(z)) else y if abs(y) >= abs(z) else z
    sign = math.copysign(1.0, largest)
    return sign * x + 0.0, sign * y + 0.0, sign * z + 0.0


@kernel
def shapes_and_angles(values: Floats) -> Floats:
    """The three eigenvalues, descending, then the ZYX Euler angles of the eigenvectors."""
    out, matrix, vectors = np.empty(values.shape), np.empty((3, 3)), np.empty((3, 3))
    for i in range(values.shape[1]):
        _diagonalise(values, i, matrix, vectors)
        a, b, c = 0, 1, 2
        if matrix[b, b] > matrix[a, a]:
            a, b = b, a
        if matrix[c, c] > matrix[b, b]:
            b, c = c, b
        if matrix[b, b] > matrix[a, a]:
            a, b = b, a
        first, second = _pointing_up(vectors, a), _pointing_up(vectors, b)
        out[0, i], out[1, i], out[2, i] = matrix[a, a], matrix[b, b], matrix[c, c]
        out[3, i] = math.atan2(first[1], first[0])
        out[4, i] = math.asin(max(-1.0, min(1.0, -first[2])))
        out[5, i] = math.atan2(second[2], first[0] * second[1] - first[1] * second[0] + 0.0)
    return out
