"""The code that the two models of a response with levels share: `ordinal` and `multinomial`."""
