"""Bytes to a table of cells, and back: formats, encodings, numbers, safe writing."""
