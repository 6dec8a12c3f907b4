"""The kinds of model whose candidates can be averaged, such as GLMs and Cox models.

Each kind is a `ModelSpec` in a folder of its own, and is listed in `registry`. `batches` has the
fitting code that several kinds share, and `refusals` their shared reasons for refusing an option.
"""
