"""Generalised linear models, fitted in batches."""
