"""Predicting rows that a fit has not seen."""
