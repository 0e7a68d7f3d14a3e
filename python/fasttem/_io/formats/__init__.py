"""File formats, one module each. Plain arrays go in and out; machines are unknown here."""
