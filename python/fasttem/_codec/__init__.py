"""Encoding and decoding: argument checks and wording, over the core."""
