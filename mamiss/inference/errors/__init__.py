"""Standard errors and intervals, for one average and over imputations."""
