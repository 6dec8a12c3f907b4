"""Turn a formula into the columns of a model.

`grammar` reads the text, and `binding` ties its names to the data. `coding` then decides which
columns each term gets, and builds them for any rows. `code` runs the Python code inside a formula,
and `portable` restates that code as plain data for an exported predictor.
"""
