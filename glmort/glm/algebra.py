"""Stacks of tables, and of small positive semi-definite matrices with some rows held."""

import numpy as np
from scipy.linalg import lapack

from glmort._types import Array

# The excess over 1 keeps a singular system solvable.
_RIDGE = 1e-13
#: Cells worked on at once: few enough to stay in cache, and to bound memory.
BLOCK_CELLS = 8_000


def spans(cells: int) -> list[slice]:
    """Cut a long table into blocks of cells."""
    return [slice(first, first + BLOCK_CELLS) for first in range(0, cells, BLOCK_CELLS)]


def of_tables(array: Array, tables: Array) -> Array:
    """Pick tables from an array whose first axis has one entry if all tables share it."""
    return array if len(array) == 1 else array.take(tables, axis=0)


def _correlation(matrix: Array, free: Array | bool) -> tuple[Array, Array]:
    """Return the matrices scaled to a unit diagonal, and the scales: 0 for what cannot move."""
    diagonal = matrix.diagonal(0, 1, 2)
    scale = np.where(free & (diagonal > 0), diagonal, np.inf) ** -0.5
    scaled = np.multiply(matrix, scale[:, None, :], order="C")
    scale = scale[:, :, None]
    scaled *= scale
    count, size = diagonal.shape
    scaled.reshape(count, size * size)[:, :: size + 1] = 1 + _RIDGE
    return scaled, scale


def solve(matrix: Array, right: Array, free: Array | bool) -> Array:
    """Solve each system in its free rows; the others get 0."""
    scaled, scale = _correlation(matrix, free)
    right = right * scale
    # LAPACK's own Cholesky beats numpy's stacked solver on few systems, and on large ones.
    if right.size and (len(scaled) <= 2 or scaled.shape[1] >= 16):
        solved = [lapack.dposv(*each) for each in zip(scaled, right, strict=True)]
        if not any(each[2] for each in solved):
            return scale * [each[1] for each in solved]
    return scale * np.linalg.solve(scaled, right)


def inverse_root(matrix: Array, free: Array | bool) -> Array:
    """Return a square root of each inverse, in the free rows and columns."""
    scaled, scale = _correlation(matrix, free)
    if len(scaled) == 1 and scaled.size and not (factored := lapack.dpotrf(scaled[0]))[1]:
        return scale * lapack.dtrtri(factored[0])[0]
    try:
        return scale * np.linalg.inv(np.linalg.cholesky(scaled)).mT
    except np.linalg.LinAlgError:  # Rounding has outweighed the ridge.
        sizes, axes = np.linalg.eigh(scaled)
        return scale * axes / np.sqrt(sizes.clip(_RIDGE))[:, None, :]
