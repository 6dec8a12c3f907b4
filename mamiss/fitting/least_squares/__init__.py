"""Least squares for many candidates at once."""
