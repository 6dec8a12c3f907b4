"""Tests and intervals that hold however weak the instruments are.

`moments` turns a hypothesis into quantities that are zero if it is true, `likelihood_ratio` tests
those, and `sets` inverts the test to give confidence intervals.
"""
