"""The Python code inside a formula: what it sees, and what it reads."""
