"""Least squares for many candidate models at once."""
