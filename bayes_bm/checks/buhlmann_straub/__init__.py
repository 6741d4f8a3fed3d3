"""The classical credibility estimator, which needs no fit and no distribution."""
