"""Reading the text of a formula, before any of its code is run on the data.

`terms.py` is the place to start: it defines `Formula`, and parses sums of terms with patsy's help.
`instruments.py`, `effects.py` and `specials.py` first take out the syntax that patsy lacks, in that
order. `spellings.py` explains habits from R and Stata, and `constraints.py` reads hypotheses.
"""
