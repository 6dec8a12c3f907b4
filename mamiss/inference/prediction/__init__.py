"""Predictions from a fitted average, for rows with and without missing values.

`base.py` has the path that every predictor follows. The predictors themselves are in `averages.py`
(an average of coefficients), `several.py` (the same, with several linear predictors for each row)
and `flexible.py` (a flexible fit). The other modules serve those three.
"""
