"""NumPy's linear algebra, for small matrices."""

from typing import Any

import numpy as np

from coplayer.native.translator.registry import replaces


def _square(given: Any) -> Any:
    matrix = np.array(given, float)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[-1]:
        raise ValueError("compiled linear algebra takes one square matrix")
    return matrix


def _eliminate(matrix: Any, sides: Any) -> Any:
    """Gauss-Jordan elimination with partial pivoting, in place. Returns the determinant."""
    determinant = 1.0
    for column in range(len(matrix)):
        pivot = column + np.abs(matrix[column:, column]).argmax()
        if pivot != column:
            matrix[[column, pivot]] = matrix[[pivot, column]]
            sides[[column, pivot]] = sides[[pivot, column]]
            determinant = -determinant
        determinant *= matrix[column, column]
        if matrix[column, column] == 0:
            break
        sides[column] /= matrix[column, column]
        matrix[column] /= matrix[column, column]
        for row in range(len(matrix)):
            if row != column:
                sides[row] -= matrix[row, column] * sides[column]
                matrix[row] -= matrix[row, column] * matrix[column]
    return determinant


@replaces(np.linalg.solve)
def _solve(a: Any, b: Any) -> Any:
    matrix, sides = _square(a), np.array(b, float)
    if len(sides) != len(matrix) or _eliminate(matrix, sides) == 0:
        raise ValueError("a matrix is singular, or does not fit the other side")
    return sides


@replaces(np.linalg.cholesky)
def _cholesky(a: Any) -> Any:
    matrix = _square(a)
    root = np.zeros(matrix.shape)
    for row in range(len(root)):
        for column in range(row + 1):
            rest = matrix[row, column] - root[row] @ root[column]
            root[row, column] = np.sqrt(rest) if row == column else rest / root[column, column]
    return root


@replaces(np.eye, np.identity)
def _eye(size: Any, dtype: Any = float) -> Any:
    matrix = np.zeros((size, size), dtype)
    np.fill_diagonal(matrix, 1)
    return matrix


@replaces(np.diag, np.diagonal, np.ndarray.diagonal)
def _diagonal(given: Any) -> Any:
    array = np.asarray(given)
    if array.ndim == 1:
        return np.where(np.eye(len(array), dtype=bool), array, 0)
    places = np.arange(min(array.shape))
    return array[places, places]


@replaces(np.cross)
def _cross(left: Any, right: Any) -> Any:
    (a, b, c), (x, y, z) = left, right
    return np.array([b * z - c * y, c * x - a * z, a * y - b * x])


def _offsets(matrix: Any) -> Any:
    """How far each place lies above the diagonal."""
    rows, columns = np.shape(matrix)
    return np.arange(columns) - np.arange(rows)[:, None]


replaces(np.linalg.inv)(lambda a: _solve(a, np.eye(len(a))))
replaces(np.linalg.det)(lambda a: _eliminate(_square(a), np.zeros(len(a))))
replaces(np.trace, np.ndarray.trace)(lambda a: np.diagonal(a).sum())
replaces(np.inner)(lambda left, right: np.dot(left, np.transpose(right)))
replaces(np.vdot)(lambda left, right: np.ravel(left) @ np.ravel(right))
replaces(np.triu)(lambda m, k=0: np.where(_offsets(m) >= k, m, 0))
replaces(np.tril)(lambda m, k=0: np.where(_offsets(m) <= k, m, 0))
