"""Spikes from the columns of a table or the lines of a capture."""
