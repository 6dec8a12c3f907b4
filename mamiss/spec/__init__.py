"""What the pipeline asks of a kind of model. The kinds themselves are in `models`."""
