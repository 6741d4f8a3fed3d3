"""The search for the refinements that a book supports."""
