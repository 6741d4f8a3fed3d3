"""A model's parameters, in blocks. Each holds its prior's density, its PyMC twin and its names."""
