"""Restate a formula's code as plain data, which an exported predictor can hold and compute.

`vocabulary` defines the operations that such a file may use, and `translation` expresses Python
code in them.
"""
