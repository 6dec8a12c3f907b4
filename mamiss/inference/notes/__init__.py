"""What a fit says of itself: diagnostics, warnings and footnotes."""
