"""Columns that are exact functions of others, and must remain so when their gaps are imputed."""
