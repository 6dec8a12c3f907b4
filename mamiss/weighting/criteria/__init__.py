"""The methods that set the weights, one to a module."""
