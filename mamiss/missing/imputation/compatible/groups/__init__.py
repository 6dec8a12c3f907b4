"""The default imputer's samplers for rows that come in groups, such as one person's visits.

`multilevel.py` gives each of the imputer's models a random intercept, with the help of
`intercepts.py`. `slopes.py` adds random slopes, which `heterogeneity.py` chooses and `joint.py`
draws. `trends.py` lets the incomplete covariates follow their groups' trends too.
"""
