"""Plots of a fit. Each shows only its leading items, so that it stays legible.

matplotlib is an optional dependency, so these modules import it only when they draw.
"""
