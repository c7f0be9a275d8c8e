"""Figures of mortality improvement."""

__all__: list[str] = []
