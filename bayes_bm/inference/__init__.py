"""Model specs, priors, the PyMC models, sampling, maximum likelihood, the saved file."""
