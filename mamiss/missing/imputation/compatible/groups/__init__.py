"""The samplers for rows that come in groups."""
