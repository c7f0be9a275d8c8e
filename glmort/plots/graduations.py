"""Figures of graduations and closed tables."""

__all__: list[str] = []
