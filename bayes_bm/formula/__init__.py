"""A formula to a design matrix, running no code."""
