"""The name under which older pickles find this class and these functions."""

from .._files.files import Recording, decode_file, load

__all__ = ["Recording", "decode_file", "load"]
