"""Frequentist tests for a shared effect."""
