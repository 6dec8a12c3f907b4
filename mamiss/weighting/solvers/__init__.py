"""Solvers that minimise a criterion over the candidates' weights."""
