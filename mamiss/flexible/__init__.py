"""Flexible averaging: penalised candidates with gaps, curves and interactions, for prediction.

`inputs.py` fills and scales the columns, `basis.py` and `kernels.py` make features from them, and
`kinds.py` lists the ridge candidates, which `paths.py` fits. `trees/` adds boosted trees.
`average.py` weights them all, and is the place to start.
"""
