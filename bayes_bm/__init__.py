"""Bayesian experience rating of insurance claim counts."""
