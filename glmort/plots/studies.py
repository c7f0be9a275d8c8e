"""Figures of comparisons, sensitivity and trends."""

__all__: list[str] = []
