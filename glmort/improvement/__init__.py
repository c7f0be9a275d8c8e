"""Mortality improvement and projected tables."""
