"""Figures of health states."""

__all__: list[str] = []
