"""What is priced: who, how much of each, and when."""
