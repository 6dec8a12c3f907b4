"""The strategies for missing values, which decide the rows, row weights and response of a fit."""
