"""Plots of a fit. Each shows only its leading items, so that it stays legible."""
