"""Coefficients, Bühlmann factors, predictive premiums, tables and scales."""
