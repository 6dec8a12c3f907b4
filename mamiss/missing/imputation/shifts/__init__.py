"""Shifts of imputed values, which show how far a result rests on missingness at random.

`options.py` has what the user writes, and `binding.py` joins that to the data. A shift moves the
gaps of one `Target`: a number or a term (`numbers.py`), or the odds of a level (`levels.py`).
`rows.py` finds the rows to which it applies.
"""
