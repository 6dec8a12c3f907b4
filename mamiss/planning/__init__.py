"""From the user's options to a plan that the pipeline can run. It fits and imputes nothing."""
