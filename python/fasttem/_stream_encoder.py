"""Stored pickles name `StreamEncoder` in this module."""

from ._codec.stream_encoder import StreamEncoder

__all__ = ["StreamEncoder"]
