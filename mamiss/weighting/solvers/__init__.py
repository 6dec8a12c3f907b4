"""Minimising a criterion over the weights."""
