"""Score tests, LOO, prior sensitivity, the backtest and the verdict."""
