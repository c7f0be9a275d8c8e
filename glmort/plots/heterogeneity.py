"""Figures of frailty."""

__all__: list[str] = []
