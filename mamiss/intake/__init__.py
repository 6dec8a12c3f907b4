"""Taking in the user's data, and checking them."""
