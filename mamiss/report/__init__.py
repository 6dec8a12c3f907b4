"""Presenting frames and arrays as text, tables and plots. Nothing here knows a fit."""
