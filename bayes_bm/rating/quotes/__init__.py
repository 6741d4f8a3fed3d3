"""One policy's rate, from plain lists and mappings."""
