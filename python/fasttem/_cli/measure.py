"""The command measure: the figures of a recording of sines."""

from __future__ import annotations

import argparse
import json
import math
import tempfile
from dataclasses import fields
from fractions import Fraction
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._checks import Array
from .._errors import UsageError
from .._extras import require
from .._io.access.paths import open_input, open_output
from .._io.signals.reading import SignalInput, open_signal
from .._measure.figures import MAX_TONES, measure_record
from .._measure.result import SineFit
from . import options
from .console import progress

_PICTURES = ("png", "svg", "pdf")


def measure(arguments: argparse.Namespace) -> int:
    """Print the figures of one track. Its samples wait on disk, so it may have any length."""
    _check(arguments)
    figure = require("matplotlib.figure", "plot").Figure if arguments.plot else None
    with tempfile.TemporaryFile(prefix="fasttem-") as scratch:
        with open_input(arguments.input) as source:
            table = options.table_options(arguments)
            signal = open_signal(
                source, arguments.rate, math.inf, table, arguments.fmax, shows_rate=True
            )
            length = _spool(source.name, signal, arguments, scratch)
        trimmed = int(arguments.trim * length)

        def read(first: int, end: int) -> Array:
            scratch.seek(8 * (trimmed + first))
            return np.frombuffer(scratch.read(8 * (end - first)), np.float64)

        result = measure_record(
            length - 2 * trimmed,
            read,
            signal.source.rate,
            arguments.tones,
            arguments.fmin or 0.0,
            arguments.fmax,
            arguments.full_scale,
        )
    if figure:
        picture = figure((8, 4.5), layout="constrained")
        ax = result.plot(ax=picture.subplots())
        if arguments.log_frequency:
            hertz = result._floor[0]
            ax.set_xlim(left=min(hertz[hertz > 0][0], result.frequencies[0] / 2))
            ax.set_xscale("log")
        with open_output(arguments.plot) as file:
            picture.savefig(file, format=_picture_format(arguments.plot), dpi=120)
    print(json.dumps(_as_dict(result), indent=2, allow_nan=False) if arguments.json else result)
    return 0


def _check(arguments: argparse.Namespace) -> None:
    if arguments.tones > MAX_TONES:
        raise UsageError(f"--tones must be at most {MAX_TONES}, not {arguments.tones}")
    if not 0 <= arguments.trim < 0.5:
        raise UsageError(f"--trim is a share of the record, below 0.5, not {arguments.trim:g}")
    if not 0 <= arguments.fmin < (arguments.fmax or math.inf):
        raise UsageError(f"--fmin must be from 0 up to --fmax, not {arguments.fmin:g}")
    if None not in (arguments.start, arguments.stop) and arguments.stop <= arguments.start:
        raise UsageError("--stop must be after --start")
    if arguments.log_frequency and not arguments.plot:
        raise UsageError("--log-frequency sets the axis of a picture; add --plot")
    if arguments.plot and (
        arguments.plot == "-" or _picture_format(arguments.plot) not in _PICTURES
    ):
        raise UsageError(
            f"--plot takes a file that ends in .png, .svg or .pdf, not {arguments.plot}"
        )


def _picture_format(path: str) -> str:
    return Path(path).suffix.lower()[1:] or "png"


def _spool(
    name: str, signal: SignalInput, arguments: argparse.Namespace, scratch: IO[bytes]
) -> int:
    """Write the chosen track's samples from --start up to --stop, and count them."""
    source, tracks = signal.source, len(signal.low)
    track = 0 if tracks == 1 and arguments.track is None else arguments.track
    if track is None or not 0 <= track < tracks:
        raise UsageError(f"{name} has {tracks} track(s); choose one with --track, counting from 0")

    def index(time: Fraction) -> int:
        # A millionth of a sample forgives the rounding of a decimal.
        return math.ceil((time - source.start) * Fraction(source.rate) - Fraction(1, 10**6))

    first = 0 if arguments.start is None else index(arguments.start)
    end = 2**63 if arguments.stop is None else index(arguments.stop)
    seen = 0
    with progress(source.length, "samples") as show:
        for block in signal.blocks:
            kept = block[max(first - seen, 0) : max(end - seen, 0), track]
            scratch.write(np.ascontiguousarray(kept, np.float64).tobytes())
            seen += len(block)
            show(seen)
            if seen >= end:
                break
    if seen and not scratch.tell():
        raise ValueError(
            f"{name} has no samples between --start and --stop; its first is at "
            f"{float(source.start):.9g} s, and it has {source.rate:g} a second"
        )
    return scratch.tell() // 8


def _as_dict(result: SineFit) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | tuple):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    names = [field.name for field in fields(result) if not field.name.startswith("_")]
    return {name: plain(getattr(result, name)) for name in names}
