"""Validation of a fit, by repeating the whole procedure in folds or on a second cohort.

`folds.py` decides which rows each fit leaves out, `runs.py` repeats the procedure without them, and
`held_out.py` gathers the predictions. `cohort.py` predicts a second cohort instead, from what
`development.py` keeps of the fitted data. Both give the `Evaluation` of `evaluation.py`, which has
the scores. `horizon.py` chooses the time at which risks are scored, and `intervals.py`,
`calibration.py` and `notes.py` prepare the intervals, the plots and the remarks of the summary.
"""
