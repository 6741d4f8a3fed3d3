"""The whole job on one book: its options, its steps and its result."""
