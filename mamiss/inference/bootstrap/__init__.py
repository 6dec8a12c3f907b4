"""The bootstrap: `resamples` draws the rows, and `replications` repeats the fit on each draw."""
