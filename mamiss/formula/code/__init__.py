"""Run the Python code inside a formula, such as ``np.log(x)`` or ``x.shift(1)``.

`names` finds what the code's names refer to. `derived` turns the parts that read other rows, or
fill gaps, into variables of their own, and `recipes` computes those again for new rows. What is
left is an `Expression`, which a `Factor` evaluates on the rows that have its variables.
"""
