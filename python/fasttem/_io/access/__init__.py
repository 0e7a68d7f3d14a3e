"""Paths, pipes and locks: the bytes and lines of an input or an output."""
