"""Cumulative logits and probits, for a response whose levels have an order."""
