"""Drawing resamples, and repeating a fit on each."""
