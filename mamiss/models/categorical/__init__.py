"""What the models of a response with levels share: see `ordinal` and `multinomial`."""
