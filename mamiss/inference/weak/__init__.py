"""Tests and intervals that hold however weak the instruments are."""
