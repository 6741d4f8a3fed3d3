"""A table to a checked panel or renewals; simulated and public data."""
