"""Balancing: the complete rows are weighted so that they stand in for the incomplete ones."""
