"""The commands encode, decode and convert."""

from __future__ import annotations

import argparse
import sys
from contextlib import AbstractContextManager
from dataclasses import replace

from .. import _checks as check
from .._errors import UsageError
from .._io.access.paths import open_input
from .._io.calibration import CalibratedRecord
from .._io.decoding import decoding_of
from .._io.decoding.band import found_fmax
from .._io.encoding import encode_blocks, plan_header
from .._io.export import open_spike_sink, spike_format
from .._io.header import Header, Record
from .._io.opening import open_record
from .._io.signals.reading import open_signal
from .._io.signals.writing import open_signal_sink
from . import options
from .console import progress, say, with_flags
from .machine import encoding_machine, flaws, machine_flags, table_machine

NOT_OK = 3


def open_spikes(
    arguments: argparse.Namespace,
    stand_in: bool = False,
    enough: int | None = None,
) -> AbstractContextManager[Record]:
    """Open the input of a command that reads spikes."""
    machine = table_machine(arguments)
    return open_record(
        arguments.input,
        machine,
        options.table_options(arguments),
        stand_in=stand_in,
        enough=enough,
        overrides=arguments.machine is not None and not stand_in,
        labels=machine.labels if machine else (),
    )


def require_calibration(record: Record) -> None:
    """Refuse to calibrate a table whose machine nothing states, or a kind with nothing to fit."""
    if record.assumed:
        raise UsageError(f"{record.name} does not describe its machine; give `tem=`")
    try:
        for tem in record.header.machines:
            tem._require("calibrate")
    except ValueError as error:
        raise UsageError(str(error)) from None


def encode(arguments: argparse.Namespace) -> int:
    """Turn a recording into spikes."""
    _refuse_terminal(arguments.output, spike_format(arguments.output, arguments.format))
    stated = flaws(arguments)
    clock = stated.pop("clock")
    with open_input(arguments.input) as source:
        signal = open_signal(
            source, arguments.rate, arguments.peak, options.table_options(arguments), arguments.fmax
        )
        rate = signal.source.rate
        header = plan_header(
            signal, lambda fmax, peak: encoding_machine(arguments, rate, fmax, peak)
        )
        header = replace(header, clock=None if clock is None else check.exact("clock", clock))
        if stated["noise"]:
            # Each interval's error moves a channel against the others, so the shifts wander.
            header = replace(header, known_shifts=False)
        with (
            open_spike_sink(
                arguments.output, header, arguments.format, keep=not source.seekable
            ) as sink,
            progress(signal.source.length, "samples") as show,
        ):
            for sink.length, parts in encode_blocks(signal, header, arguments.threads, **stated):
                for track, part in parts:
                    sink.write(track, part)
                show(sink.length)
    samples = (sink.length or 0) * header.signals
    if arguments.output != "-":
        say(f"{samples} samples to {sink.spikes} spikes, {sink.spikes / samples:.2f} a sample")
    _say_flags(arguments, header)
    return 0


def decode(arguments: argparse.Namespace) -> int:
    """Turn spikes into samples, and print the report."""
    if arguments.tones is not None and not arguments.calibrate:
        raise UsageError("--tones tells a calibration what its input is; add --calibrate")
    with open_spikes(arguments) as opened:
        record, given = opened, options.decoding_options(arguments)
        if arguments.calibrate:
            require_calibration(opened)
            record = CalibratedRecord(opened, arguments.fmax, arguments.tones)
            print(*map(with_flags, map(str, record.calibrations)), sep="\n", file=sys.stderr)
            # The table has stated the noise.
            if not given.keys() & {"jitter", "noise"}:
                given["jitter"] = "auto"
        _say_assumed(record)
        decoding = decoding_of(
            record,
            arguments.start,
            arguments.stop,
            rate=arguments.rate,
            period=arguments.period,
            latency=arguments.latency,
            **given,
        )
        if decoding.found_fmax:
            say(f"found an fmax of {decoding.fmax:.4g} Hz; to choose another, give `fmax=`")
        with (
            open_signal_sink(
                arguments.output, decoding, arguments.format, arguments.subtype
            ) as write,
            progress(decoding.expected, "samples") as show,
        ):
            for block in decoding.blocks():
                write(block)
                show(decoding.samples)
    report = decoding.report
    # Spans read best on the spikes' own axis, unless that would bury their digits.
    near = abs(float(report.origin)) < 1e6 / decoding.fmax
    first, *spans = str(report._moved_to(0) if near else report).split("\n")
    since = "" if near or not spans else f" (times from {float(report.origin):.9f} s)"
    say(f"{decoding.samples} samples at {decoding.rate:g} Hz; report: {first}{since}")
    for line in spans:
        print(with_flags(line), file=sys.stderr)
    return NOT_OK if arguments.strict and (record.cut_short or not report.ok) else 0


def convert(arguments: argparse.Namespace) -> int:
    """Write spikes in another format."""
    _refuse_terminal(arguments.output, spike_format(arguments.output, arguments.format))
    with open_spikes(arguments) as record:
        _say_assumed(record)
        fmax = float(found_fmax(record, {})) if arguments.fmax == "auto" else arguments.fmax
        header = replace(record.header, fmax=fmax or record.header.fmax)
        with (
            open_spike_sink(arguments.output, header, arguments.format) as sink,
            progress(None, "spikes") as show,
        ):
            for track, part in record.parts():
                sink.write(track, part)
                show(sink.spikes)
            if not sink.spikes:
                raise ValueError(f"{record.name} holds no spikes")
            sink.length = None if record.cut_short else record.length
    _say_flags(arguments, header)
    return 0


def _say_assumed(record: Record) -> None:
    if record.assumed:
        say(
            f"no machine is given, so the signal is {record.assumed}; `per_unit=` changes the "
            "unit, and --help lists other machines"
        )


def _refuse_terminal(output: str, form: str) -> None:
    if output == "-" and form in ("spikes", "parquet") and sys.stdout.isatty():
        raise UsageError(
            "the output is binary, and standard output is a terminal; name a file or a pipe"
        )


def _say_flags(arguments: argparse.Namespace, header: Header) -> None:
    """A text table does not describe its machine, so say how to."""
    if spike_format(arguments.output, arguments.format) in ("spikes", "parquet"):
        return
    for track, tem in enumerate(dict.fromkeys(header.machines)):
        flags = machine_flags(tem, header.known_shifts)
        flags += ["--unit s"] + [f"--fmax {header.fmax!r}"] * (header.fmax is not None)
        if source := header.source:
            flags.append(f"--rate {source.rate!r} --start {float(source.start)!r}")
        which = f" track {track} of" * (len(set(header.machines)) > 1)
        say(f"decode{which} this table with: {' '.join(flags)}")
    if header.source and header.source.offsets:
        say(f"and add these offsets to the result: {header.source.offsets}")
