"""Fitting a law to an experience, and the results."""

from glmort.graduation.api import graduate, graduate_each
from glmort.graduation.collection import Graduations
from glmort.graduation.profile import Profile
from glmort.graduation.result import Graduation

__all__ = ["Graduation", "Graduations", "Profile", "graduate", "graduate_each"]
