"""Covariance matrices of fitted candidates."""
