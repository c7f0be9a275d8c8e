"""Figures of Markov ageing models."""

__all__: list[str] = []
