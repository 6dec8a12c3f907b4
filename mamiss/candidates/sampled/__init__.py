"""An information criterion's average over all subsets of the terms, found by sampling the subsets.

Start with `search.py`. It runs the Markov chains of `chains.py`, whose steps are in `moves.py`.
"""
