"""Markov models of ageing."""
