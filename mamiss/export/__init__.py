"""Predictors as files that hold no row of the data, and that every later version opens.

`writing` turns a fit into a file's content, `file` stores that as JSON, and `predictor` predicts
from it. The other modules each serve one part of the content. In them, a ``describe_`` function
gives the entry that is written, and a ``read_`` function or a ``Stored`` class reads it back.
``docs/format.md`` specifies the format.
"""
