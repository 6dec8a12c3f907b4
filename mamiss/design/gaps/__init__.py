"""What the shape of the gaps says, before any strategy treats them."""
