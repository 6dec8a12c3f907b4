"""Predictions, for rows with and without gaps."""
