"""The numerical parts of cross-validation: folds, fast refits, and scores of predictions."""
