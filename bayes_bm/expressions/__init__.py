"""Arithmetic and conditions on columns, parsed to a tree that runs no code."""
