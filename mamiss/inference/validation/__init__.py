"""Cross-validation of the whole procedure, which the results' ``validate`` runs.

`folds.py` decides which rows each fit leaves out, and `runs.py` repeats the procedure without
them. `held_out.py` gathers and scores the predictions. `calibration.py` and `notes.py` prepare
the calibration plot and the remarks of the summary.
"""
