"""The numerical kernels that fit many candidate models at once.

A kernel is a plain function from the arrays of a `Problem` to the estimates in a `Fits`. It knows
nothing of formulas or data frames.
"""
