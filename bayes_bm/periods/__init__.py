"""From labels and dates to one table of time. No other part reads a label or works out a date."""
