"""Bonus-malus ladders and their relativities."""
