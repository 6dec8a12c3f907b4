"""Single and multiple imputation of the source variables.

The *source variables* are the columns of the data that the formula reads, before any transform or
coding. Their *gaps*, or missing values, are filled first, and the model's terms are then built from
the completed variables.

`strategy` is the place to start reading. The default imputer is in `compatible`, and those of
Schomaker, Wan and Heumann (2010) are in `classic`. `exact` finds variables that are exact functions
of others, and `shifts` moves the imputed values.
"""
