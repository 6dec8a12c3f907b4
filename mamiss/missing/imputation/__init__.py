"""Single and multiple imputation of the source variables."""
