"""What ``"auto"`` chooses, as tables that docs/automatic.md repeats row for row."""
