"""Turning a formula into columns."""
