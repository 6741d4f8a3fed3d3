"""How far the priors decide a fit."""
