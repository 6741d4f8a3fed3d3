"""Draws a finished analysis: the plots and the page."""
