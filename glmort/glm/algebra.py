"""Stacks of small positive semi-definite matrices, in which only some parameters are free."""

import numpy as np

from glmort._types import Array

# The excess over 1 keeps a singular system solvable.
_RIDGE = 1e-13


def _correlation(matrix: Array, free: Array) -> tuple[Array, Array]:
    """Return the matrices scaled to a unit diagonal, and the scales: 0 for what cannot move."""
    diagonal = matrix.diagonal(0, 1, 2)
    scale = np.where(free & (diagonal > 0), diagonal, np.inf) ** -0.5
    scaled = np.multiply(matrix, scale[:, None, :], order="C")
    scale = scale[:, :, None]
    scaled *= scale
    count, size = diagonal.shape
    scaled.reshape(count, size * size)[:, :: size + 1] = 1 + _RIDGE
    return scaled, scale


def solve(matrix: Array, right: Array, free: Array) -> Array:
    """Solve each system in its free rows; the others get 0."""
    scaled, scale = _correlation(matrix, free)
    return scale * np.linalg.solve(scaled, right * scale)


def inverse_root(matrix: Array, free: Array) -> Array:
    """Return a square root of each inverse, in the free rows and columns."""
    scaled, scale = _correlation(matrix, free)
    try:
        return scale * np.linalg.inv(np.linalg.cholesky(scaled)).mT
    except np.linalg.LinAlgError:  # Rounding has outweighed the ridge.
        sizes, axes = np.linalg.eigh(scaled)
        return scale * axes / np.sqrt(sizes.clip(_RIDGE))[:, None, :]
