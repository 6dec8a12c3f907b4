"""Columns that are exact functions of others."""
