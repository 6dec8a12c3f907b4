"""The results that `validate` returns, and the comparison of several of them."""
