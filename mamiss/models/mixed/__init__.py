"""Linear, binomial and Poisson models with normal random effects.

`base` has what all of them share. `model`, `kernels` and `laplace` fit a single random intercept,
and the folder `general` fits anything more, such as random slopes or several groupings.
"""
