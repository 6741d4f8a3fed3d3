"""The way to PyMC and back. PyMC is slow to import, so only the files that need it do."""
