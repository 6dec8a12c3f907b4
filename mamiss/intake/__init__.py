"""The first stage of the pipeline, which reads the user's data and checks them."""
