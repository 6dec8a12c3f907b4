"""What is computed from a fitted average: standard errors, tests, predictions and resampling."""
