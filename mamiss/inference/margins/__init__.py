"""Marginal effects and their curves, which are predicted means with some variables set."""
