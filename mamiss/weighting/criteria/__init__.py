"""The criteria that set the candidates' weights. Each module holds one, or a few related ones."""
