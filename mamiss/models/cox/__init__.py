"""Cox's proportional hazards model.

`model` is the place to start reading. `response` reads ``Surv(...)``, `risk_sets` has the partial
likelihood, `follow_up` the sums behind it, and `kernel` maximises it. `imputation`, `prediction`
and `accuracy` serve the imputer, survival curves and validation.
"""
