"""Pipelines between the formats and the codec."""
