"""Survival from birth, with its exact derivative in every rate of a chain.

Let T_i(t) be the chance of being alive in state i or beyond, and e_i the rate of leaving i.
In the Laplace transform of a forward-only chain, e_i appears only in the factor 1 / (s + e_i) of
each such state. So survival's derivative in e_i is -y_i, where y_i' = T_i - e_i * y_i, and one
extra block of the step matrix gives the derivatives for all the states at once.
"""

import numpy as np

from glmort._types import Array
from glmort.markov import steps

# With no rate above steps.SHORT / 2, these terms leave an error below rounding.
_TERMS = 14


def _step_matrix(onward: Array, leaving: Array) -> Array:
    """Return, side by side, what one unit of time adds to each state and to each y."""
    size = len(leaving)
    doublings = steps.halvings(2 * leaving.max())
    span = 0.5**doublings
    beyond, diagonal = np.tri(size), np.arange(size)
    matrix, decay = np.eye(size, 2 * size), np.ones(size)
    for order in range(_TERMS, 0, -1):
        part = span / order
        arriving = (part * onward[:-1, None]) * matrix[1:]
        matrix *= -part * leaving[:, None]
        matrix[:-1] += arriving
        matrix[:, size:] += beyond * (part * decay)
        matrix[diagonal, diagonal] += 1
        decay = 1 - part * leaving * decay
    for _ in range(doublings):
        carried = matrix[:, size:] * np.exp(-span * leaving)
        matrix = matrix[:, :size] @ matrix
        matrix[:, size:] += carried
        span *= 2
    return matrix


def survival_slopes(onward: Array, death: Array, count: int) -> tuple[Array, Array, Array]:
    """Return survival from state 1 after 0 to `count` units of time (rows), and its derivatives.

    The derivatives are in each state's onward rate, which must be above 0, and its death rate.
    """
    size, leaving = len(death), onward + death
    matrix, decay = _step_matrix(onward, leaving), np.exp(-leaving)
    moves = np.ascontiguousarray(matrix[:, :size])
    alive = np.zeros((count + 1, size))
    alive[0, 0] = 1
    for time in range(count):
        np.dot(alive[time], moves, out=alive[time + 1])
    lost = np.vstack([np.zeros(size), alive[:-1] @ matrix[:, size:]])
    for time in range(1, count):
        lost[time + 1] += lost[time] * decay
    beyond = alive[:, ::-1].cumsum(axis=1)[:, ::-1]
    # An onward rate is also a factor of the chance of being in any later state.
    by_onward = -lost
    by_onward[:, :-1] += beyond[:, 1:] / onward[:-1]
    return beyond[:, 0], by_onward, -lost
