"""Boosted trees as flexible candidates.

`ordering.py` puts the rows in an order that the data alone decide, and deals them to folds.
`bins.py` cuts the inputs into bins, `boosting.py` has LightGBM grow trees on those, and `forest.py`
holds and evaluates the trees. `candidates.py` joins these steps, and is the place to start.
"""
