"""Imputation compatible with the model being fitted (Bartlett et al. 2015)."""
