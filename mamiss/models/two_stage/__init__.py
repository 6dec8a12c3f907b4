"""Two-stage least squares, in which the candidates differ in their controls.

`model` is the `ModelSpec` that the pipeline uses, and `checks` refuses formulas that cannot be
valid. `kernel` fits the candidates, `errors` has their covariances and the tests of the
instruments, and `reduced_form` serves the intervals that hold with weak instruments.
"""
