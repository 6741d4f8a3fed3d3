"""Compiled integrals over the random effects. Arrays only: no pandas, no PyMC."""
