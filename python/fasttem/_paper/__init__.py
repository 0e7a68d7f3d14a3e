"""Regenerates the figures of the paper."""
