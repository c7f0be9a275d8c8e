"""Least squares within bounds, for residuals that leave some directions nearly flat.

Two developmental states with equal rates can be exchanged, so the Jacobian is singular at most
optima and Gauss-Newton steps crawl. Dennis, Gay and Welsch's secant estimate of the missing
curvature cures that, and scipy's solvers do not have it.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from glmort._types import Array

Residuals = Callable[[Array], tuple[Array, Array]]

_TOLERANCE = 1e-7
_MOST_DAMPING, _ROUNDING = 1e12, 1e-13


class Descent(NamedTuple):
    """Where a search ended, with its sum of squares."""

    point: Array
    loss: float
    converged: bool
    evaluations: int


def _step(curvature: Array, gradient: Array, damping: float, low: Array, high: Array) -> Array:
    """Minimise a damped quadratic within a box."""
    sizes, axes = np.linalg.eigh(curvature)
    sizes = np.abs(sizes) + damping
    # Most steps keep to the bounds that the gradient presses on, and meet no others.
    damped = (axes * sizes) @ axes.T
    free = np.where(gradient > 0, low, high) != 0
    step = np.zeros_like(gradient)
    with suppress(np.linalg.LinAlgError):
        step[free] = np.linalg.solve(damped[free][:, free], -gradient[free])
        pressed = (gradient + damped @ step) * gradient >= 0
        if ((low <= step) & (step <= high) & (free | pressed)).all():
            return step
    root = np.sqrt(sizes)
    matrix, target = root[:, None] * axes.T, -(gradient @ axes) / root
    return lsq_linear(matrix, target, (low, high), "bvls", tol=1e-14).x


def _secant(missing: Array, step: Array, turn: Array, wanted: Array) -> Array:
    """Update the missing curvature, given the gradient's `turn` and the Jacobian's part in it."""
    along = step @ turn
    if along <= 0:
        return missing
    if assumed := abs(step @ missing @ step):
        missing = missing * min(1, abs(step @ wanted) / assumed)
    error = wanted - missing @ step
    spread = np.outer(error, turn) / along
    return missing + spread + spread.T - (error @ step) * np.outer(turn, turn) / along**2


@np.errstate(over="ignore", invalid="ignore")
def descend(residuals: Residuals, point: Array, low: Array, high: Array, most: int) -> Descent:
    """Minimise a sum of squares from a start, with at most `most` evaluations."""
    errors, slopes = residuals(point)
    loss = float(errors @ errors)
    if not (np.isfinite(loss) and np.isfinite(slopes).all()):
        return Descent(point, np.inf, False, 1)
    missing, use_missing = np.zeros((len(point), len(point))), False
    scale, damping, quiet = np.zeros(len(point)), 1e-3, 0
    for count in range(2, most + 1):
        if loss == 0:
            return Descent(point, loss, True, count - 1)
        # The floor stops a coordinate that has next to no effect from taking huge steps.
        scale = np.maximum(scale, np.linalg.norm(slopes, axis=0).clip(min=np.sqrt(loss) / 2))
        gradient, plain = slopes.T @ errors, slopes.T @ slopes
        curvature = plain + missing * use_missing
        unit = np.sqrt(loss) / scale
        room = (low - point) / unit, (high - point) / unit
        move = _step(curvature / np.outer(scale, scale), gradient * unit / loss, damping, *room)
        # A step that ends within rounding of a bound ends on it.
        at_low, at_high = move <= room[0] + _ROUNDING, move >= room[1] - _ROUNDING
        trial = np.where(at_low, low, np.where(at_high, high, point + move * unit))
        step = trial - point
        new_errors, new_slopes = residuals(trial)
        new_loss = float(new_errors @ new_errors)
        gain = loss - new_loss if np.isfinite(new_slopes).all() else -np.inf
        hoped = -2 * gradient @ step - step @ curvature @ step
        if np.isfinite(gain):
            plain_miss = -2 * gradient @ step - step @ plain @ step - gain
            use_missing = abs(plain_miss - step @ missing @ step) < abs(plain_miss)
        if gain > 0 and hoped > 0:
            turn = new_slopes.T @ new_errors - gradient
            missing = _secant(missing, step, turn, (new_slopes - slopes).T @ new_errors)
            point, errors, slopes, loss = trial, new_errors, new_slopes, new_loss
            damping *= max(1 / 3, 1 - (2 * min(gain / hoped, 1) - 1) ** 3)
        else:
            damping *= 4
        quiet = quiet + 1 if max(hoped, gain) <= _TOLERANCE * loss else 0
        if quiet == 3 or damping > _MOST_DAMPING:
            return Descent(point, loss, True, count)
    return Descent(point, loss, False, most)
