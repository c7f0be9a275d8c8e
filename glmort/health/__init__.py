"""Health states with affine stochastic mortality."""
