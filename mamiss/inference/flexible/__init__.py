"""Inference for a flexible average: its errors, marginal effects, importances and bootstrap.

A flexible average combines penalised candidates with curves, interactions and indicators of
missing values. It is fitted in `mamiss.flexible`.
"""
