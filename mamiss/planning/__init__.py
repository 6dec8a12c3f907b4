"""Turn the user's options into a plan that the pipeline can run.

Planning settles every option that was left to "auto", and refuses combinations that are not valid.
It fits and imputes nothing. Start reading at `make_setup` in `resolve.py`.
"""
