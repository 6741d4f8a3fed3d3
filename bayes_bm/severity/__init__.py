"""What a claim costs."""
