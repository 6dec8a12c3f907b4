"""Presenting results as text, tables and plots.

The modules here take plain frames and arrays, and know nothing of how a model was fitted. The
classes in `results/` decide what to show.
"""
