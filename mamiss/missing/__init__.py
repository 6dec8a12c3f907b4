"""Which rows, row weights and response the candidates see."""
