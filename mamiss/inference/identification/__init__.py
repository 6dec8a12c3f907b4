"""Which coefficients, contrasts and rows the data can estimate.

Two things leave a quantity without an estimate. One is an exact linear relation among the columns:
`relations.py` finds such relations, `aliasing.py` gathers those of an average, and `null_space.py`
checks contrasts and rows against them. The other is `separation.py`'s infinite coefficients.
`identified.py` combines the two for a fit, and `estimable.py` serves the model with every term.
"""
