"""Sampled signals in audio files and tables."""
