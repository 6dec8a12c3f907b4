"""Means over the rows with some variables set: marginal effects, and their curves."""
