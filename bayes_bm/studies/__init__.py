"""The simulation studies of Lee, Kim & Ahn, and calibration of the sampler."""
