"""What a format declares. `registry.FORMATS` lists them all."""

from __future__ import annotations

from collections.abc import Callable, Container, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple, Protocol, TypeAlias

from .._checks import Array, Exact
from .access.input_file import InputFile
from .columns.options import TableOptions

if TYPE_CHECKING:
    from .audio.reading import Audio
    from .columns.table import Table

# Takes samples of shape (n, signals).
Write: TypeAlias = Callable[[Array], None]


class RowWriter(Protocol):
    """Writes spikes as a table, one row each."""

    def write(self, origin: Exact, times: Array, columns: Mapping[str, Any]) -> None:
        """Write the times `origin + times`, and columns of whole numbers."""

    def finish(self, metadata: Mapping[str, str]) -> bool:
        """End a sound table, and tell whether the format has stored `metadata`."""

    def close(self) -> None:
        """Let go of the file, whether or not the table was finished."""


class RowLayout(NamedTuple):
    """What a writer of rows is told first."""

    suffix: str
    labels: Sequence[str]  # the channels' names, if they have any


class SampleLayout(NamedTuple):
    """What a writer of samples is told first."""

    suffix: str
    rate: float
    names: Sequence[str]  # one a signal
    length: int | None  # if it is known
    # The format of the samples that were encoded, and the one that the user asks for.
    original: str | None
    subtype: str | None
    whole: bool  # whether the samples are known to be whole numbers
    # Gives the times of some samples, as an origin and offsets; None if they need no times.
    times: Callable[[int, int], tuple[Exact, Array]] | None


@dataclass(frozen=True)
class Format:
    """One format: how it is known, read and written. What it cannot do is None."""

    name: str
    recognises: Callable[[InputFile], bool]
    read: Callable[[InputFile, TableOptions], Table] | None
    # For a recording, which gives its samples as they arrive and bounds their range.
    read_audio: Callable[[InputFile], Audio] | None = None
    # The names of outputs that it writes, without the dot.
    suffixes: Container[str] = ()
    write_rows: Callable[[BinaryIO, RowLayout], RowWriter] | None = None
    write_samples: Callable[[BinaryIO, SampleLayout], AbstractContextManager[Write]] | None = None
