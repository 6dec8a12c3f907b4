"""The imputers of Schomaker et al. (2010), which do not use the model being fitted."""
