"""Mixed models with any random effects: random slopes, and nested or crossed groupings.

Each module builds on those before it:

- `terms` reads the formula's random part, and `limits` refuses one that is too large.
- `sparsity` and `system` solve the sparse equations of the random effects.
- `effects` holds their design and the parameters of their covariance.
- `marginal` is the likelihood, with the effects integrated out.
- `kernels` maximises it, by `bfgs` from the points of `starts`.
- `restricted` corrects the coefficients' covariance for having few groups.
- `model` is the `ModelSpec` that the pipeline uses.
"""
