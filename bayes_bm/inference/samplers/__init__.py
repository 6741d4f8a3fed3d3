"""From a log density to draws. Nothing here knows what the density is of."""
