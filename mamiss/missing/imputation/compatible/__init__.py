"""The default imputer, whose draws are compatible with the model being fitted.

It is a Gibbs sampler (Bartlett, Seaman, White and Carpenter 2015) that draws each missing value of
a covariate ``x`` from a density proportional to

    p(x | the other covariates) * f(y | the row's columns, rebuilt with x),

where ``f`` is the user's model with all its terms. So the imputations respect its family,
transforms and interactions.

`state` sets up the models, `sampler` makes one pass over the variables, and `chain` runs the passes
and takes the data sets. `continuous` and `discrete` are the two forms of ``p``. The samplers in
`groups` extend all this to rows that are not independent.
"""
