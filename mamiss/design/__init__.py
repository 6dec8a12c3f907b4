"""From a formula and a frame to arrays. Only this package imports patsy."""
