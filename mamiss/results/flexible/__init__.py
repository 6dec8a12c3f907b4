"""The results of flexible averaging, with their summary and their bootstrap."""
