"""Computing from fitted averages: pooling, variances, tests, predictions, resampling."""
