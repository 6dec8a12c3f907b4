"""A formula and its data as the arrays that the pipeline works on."""
