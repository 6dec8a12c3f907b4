"""The joint distribution of the covariates, over which the gaps of new rows are averaged.

It holds summaries and no rows, so that results and exported files can share it. `distribution.py`
draws from it, and is the place to start. `learning.py` estimates it, with `prototypes.py`.
"""
