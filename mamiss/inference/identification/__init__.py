"""Which coefficients, contrasts and rows the data can estimate."""
