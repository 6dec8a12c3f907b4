"""Forward paths and ridge fits, weighted by a cross-validation that repeats the search.

Start with `search.py`. It takes the forward paths from `paths.py`, and the ridges from `ridges.py`.
"""
