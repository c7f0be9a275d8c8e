"""Marks for tests that use a doubtful fit on purpose. test_trust.py tests the doubts themselves."""

import pytest


def _allowing(words):
    return pytest.mark.filterwarnings(f"ignore:.*({words}):glmort.GlmortWarning")


misses_the_data = _allowing("The curve misses the data|wrong shape")
extrapolates = _allowing("rests on the law and not on data|is not human")
doubtful_frailty = _allowing("is not identified|its other Gompertz limit")
