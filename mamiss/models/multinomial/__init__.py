"""Multinomial logits, for a response whose levels have no order."""
