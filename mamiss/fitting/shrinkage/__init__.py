"""Fits with a penalty: ridge regression, sparse regression and additive models."""
