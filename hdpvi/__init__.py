"""Bayesian nonparametric inference in JAX."""
