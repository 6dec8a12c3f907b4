"""The three checks of robustness: the calls that make them, and the objects that they return."""
