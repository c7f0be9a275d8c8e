"""Markov models of ageing."""

from glmort.markov.paths import Paths
from glmort.markov.phase_type import PhaseType, occupancy

__all__ = ["Paths", "PhaseType", "occupancy"]
