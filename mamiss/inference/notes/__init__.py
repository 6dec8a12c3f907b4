"""What a fit reports about itself: its diagnostics, its warnings and the notes of its summary."""
