"""Decoding of a file into one array."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from .. import _checks as check
from .._checks import Array, Exact, ExactLike
from .._limits import MAX_FILE_SAMPLES
from .._machines import Machine
from .._report import Report
from .access.paths import PathLike
from .columns.options import split_options
from .decoding import Decoding, decoding_of
from .opening import machine_for, open_record


class _Values(NamedTuple):
    samples: Array
    rate: float
    start: Exact
    report: Report


class Recording(_Values):
    """What `decode_file` gives: uniform samples, and a report on them.

    Attributes
    ----------
    samples : array of shape (n,) or (n, signals)
        Sample `n` is at `start + n/rate`.
    rate : float
        Samples per second.
    start : int or Fraction
        An exact time, in seconds.
    report : Report
        Its spans count from its own origin. Without `period`, they are cut to these samples.
    fmax : float
        The highest frequency in Hz, as given or found. It is not among the four values that a
        recording unpacks as.

    Examples
    --------
    >>> import fasttem as ft
    >>> spikes = ft.encode(ft.ToneSignal(10, 0.5), ft.TEM.for_signal(100, peak=1), 0, 5)
    >>> spikes.save("tone.spikes", fmax=100)
    >>> samples, rate, start, report = ft.decode_file("tone.spikes", 1, 2)
    >>> samples.shape, rate, start, report.ok
    ((200,), 200.0, 1, True)
    """

    fmax: float | None = None


def decode_file(
    path: PathLike | Sequence[PathLike],
    start: ExactLike | None = None,
    stop: ExactLike | None = None,
    *,
    tem: Machine | None = None,
    fmax: float | Literal["auto"] | None = None,
    rate: float | None = None,
    period: float | None = None,
    **options: Any,
) -> Recording:
    """Decode a spike file or a table. A range of a spike file costs only its own data.

    An ASDM's lost edge or a `DeltaModulator`'s lost event spoils all that follows. A range of a
    spike file reports it only if it lies in the batches that are read; see docs/ranges.md.

    Parameters
    ----------
    path : path, or a list of them
        As for `load`.
    start, stop : time, optional
        In seconds, origin included. If the file has a source, the samples are those of its grid
        from `start` up to `stop`. If not, they begin at `start`, or else at the first spike.
    tem : machine, optional
        The machine behind a table, by default a `PulseRate`. A spike file states its own.
    fmax : float or "auto", optional
        By default the file's, or else "auto": it is found from all the file's spikes, whatever the
        range. The largest of several tracks serves them all.
    rate : float, optional
        By default the file's, or else `2·fmax`. For an fmax that was found, that is rounded up to
        1, 2 or 5 times a power of ten.
    period : float, optional
        As for `decode`. All the file's spikes are fitted at once, and the report is on them all.
        `start` and `stop` then only choose the samples.
    **options
        Those of `decode`, and those of `load` for a table. `use_shifts` is on if the file says
        that its shifts are known.

    Returns
    -------
    Recording
        Its samples have shape (n,), or (n, signals) if there are several.

    Notes
    -----
    With `period`:

    - The samples may lie beyond the spikes. To fit one stretch, pass `load(path, start=, stop=)` to
      `decode`.
    - A recording from `fasttem encode` has zeros around it, so its first and last 40 samples are
      left out of the fit. Its samples end where the recording does.
    - The spikes are held in memory, and more than 2²⁵ are refused. A pipe is read to its end first.
      `StreamDecoder`, `latency` and `fasttem.dask` cannot take a period.

    Examples
    --------
    >>> import fasttem as ft
    >>> spikes = ft.encode(ft.ToneSignal(10, 0.5), ft.TEM.for_signal(100, peak=1), 0, 5)
    >>> spikes.save("tone.spikes", fmax=100)
    >>> ft.decode_file("tone.spikes", 1, 1.15, rate=200).samples[::10].round(6).tolist()
    [0.5, -0.5, 0.5]
    """
    table, options = split_options(options)
    with open_record(path, machine_for(tem), table) as record:
        decoding = decoding_of(record, start, stop, fmax=fmax, rate=rate, period=period, **options)
        samples = gathered(decoding)
    if not decoding.report.ok:
        decoding.report._warn(stacklevel=2)
    begin = check.exact("start", decoding._time(decoding.first))
    recording = Recording(samples, decoding.rate, begin, decoding.report)
    recording.fmax = float(decoding.fmax)
    return recording


def gathered(decoding: Decoding) -> Array:
    """Give all of a decoding's samples in one array."""
    signals = decoding.record.header.signals

    def refuse_above(count: int) -> None:
        if count * signals > MAX_FILE_SAMPLES:
            raise ValueError(
                f"{decoding.record.name} would give over {MAX_FILE_SAMPLES} samples; check "
                "`rate=`, choose a range with `start=` and `stop=`, or use fasttem.dask.decode"
            )

    refuse_above(decoding.expected or decoding.within_spikes(MAX_FILE_SAMPLES // signals))
    blocks = [np.empty((0, signals))]
    for block in decoding.blocks():
        refuse_above(decoding.samples)
        blocks.append(block)
    samples = np.concatenate(blocks)
    return samples[:, 0] if signals == 1 else samples
