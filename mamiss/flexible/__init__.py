"""Flexible averaging: penalised candidates with gaps, curves and interactions, for prediction.

`inputs.py` fills and scales the columns, `basis.py` and `kernels.py` make features from them, and
`kinds.py` lists the candidates. `average.py` fits and weights those, and is the place to start.
"""
