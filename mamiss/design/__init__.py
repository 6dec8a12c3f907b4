"""Turning a formula and its data into the arrays that the pipeline works on.

`dataset.py` is the place to start: it builds a `Dataset`, whose `Design` (in `matrix.py`) holds the
arrays, and whose `Structure` (in `structure.py`) holds the groups and weights of the rows.
`new_rows.py` builds the design of rows that are to be predicted.
"""
