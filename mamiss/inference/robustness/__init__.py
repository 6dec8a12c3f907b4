"""How far one coefficient, the *effect*, depends on what the analysis took for granted.

`strategies.py` repeats the fit under each treatment of the missing values. `tipping.py` shifts the
imputed values until the conclusion changes. `specifications.py` fits each of the sets of controls
that `control_sets.py` lists. All three report an `Effect`.
"""
