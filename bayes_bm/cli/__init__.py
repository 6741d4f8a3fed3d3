"""The ``bayes-bm`` command: argument parsing and printing only."""
