"""Comparison, sensitivity and trends of graduations."""
