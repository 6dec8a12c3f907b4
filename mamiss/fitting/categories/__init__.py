"""Links, losses and ridge fits for a response that has levels: ordinal or multinomial."""
