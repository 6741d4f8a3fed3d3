"""Forecasts of held-out periods."""
