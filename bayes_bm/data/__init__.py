"""Files and frames to a checked panel; formulas; simulated and public data sets."""
