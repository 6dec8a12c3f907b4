"""The prediction of new rows that have gaps, by a fit whose own gaps were imputed."""
