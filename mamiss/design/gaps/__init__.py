"""Finding out what the arrangement of the missing values says, before any strategy treats them.

Some missing values, or *gaps*, cannot be imputed or weighted away: those of kinds of row that never
have a variable (`blocks.py`), and those at the ends of a series (`edges.py`). Others are probably
no gaps at all (`false_gaps.py`), or depend on the other responses of their group (`dropout.py`).
These modules only find them, and `planning` decides what to do.
"""
