"""The posterior of a model whose coefficients come in groups with an estimated spread."""
