"""The tables from which ``"auto"`` chooses the strategy for gaps, the candidates and the method.

docs/automatic.md repeats each table row for row, with its reasons, and a test compares the two.
"""
