"""The commands and their options."""

from __future__ import annotations

import argparse
import importlib
from collections.abc import Callable

from .._config import __version__
from . import options
from .machine import add_flaws, add_machine

_EPILOG = """\
examples:
  fasttem demo
  fasttem decode capture.vcd out.csv
  fasttem encode in.wav out.spikes
  fasttem decode out.spikes back.wav
  fasttem decode in.csv out.csv --kappa 1 --delta 1 --bias 2 --channels 4 --fmax 0.5 --rate 1

'-' is standard input or output. Exit status: 0; 1 for bad data; 2 for bad usage;
3 where --strict was given and the report is not ok.
"""
_SPIKE_FORMAT = "of the output: spikes, csv, tsv, txt or parquet (default by its name)"


def make_parser() -> argparse.ArgumentParser:
    """Give the parser. The result's `command` carries out the command."""
    parser = argparse.ArgumentParser(
        prog="fasttem",
        description="Encode signals as spike times, and decode them again.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"fasttem {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, module: str, summary: str, *examples: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog="examples:\n" + "".join(f"  {example}\n" for example in examples),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        options.allow_negative_values(sub)
        sub.set_defaults(command=_lazily(module, name))
        return sub

    command(
        "demo",
        "demo",
        "show one channel failing where four succeed, with error and speed",
        "fasttem demo",
    )

    sub = command(
        "encode",
        "codec",
        "turn a recording into spikes",
        "fasttem encode in.wav out.spikes --channels 8",
        "fasttem encode ecg.csv ecg.spikes --rate 360",
        "fasttem encode in.wav out.parquet --asdm --channels 1",
    )
    sub.add_argument("input", help="audio, or a table of samples")
    sub.add_argument("output", help="a spike file, or .csv or .parquet")
    sub.add_argument(
        "--rate", type=options.positive, metavar="HZ", help="for a table without times"
    )
    sub.add_argument(
        "--fmax",
        type=options.positive,
        metavar="HZ",
        help="highest frequency, for a table with uneven times",
    )
    sub.add_argument(
        "--peak", type=options.positive, help="largest sample of float audio on a pipe (default 1)"
    )
    sub.add_argument("--format", type=str.lower, help=_SPIKE_FORMAT)
    options.add_threads(sub)
    add_flaws(sub)
    add_machine(sub, "By default 4 ideal channels, sized for the input.")
    options.add_table(sub, spikes=False)

    sub = command(
        "decode",
        "codec",
        "turn spikes into samples, and report on them",
        "fasttem decode capture.vcd out.csv",
        "fasttem decode beats.csv out.csv --per-unit 0.0166667 --repair",
        "fasttem decode capture.sr out.wav --pwm",
        "fasttem decode in.spikes out.wav --start 60 --stop 90",
        "fasttem decode in.csv out.csv --delta 1 --bias 2 --channels 4 --fmax 0.5 --rate 1",
        "fasttem decode tran.raw out.csv --threshold 1.65 --machine machine.json --fmax 5e3",
        "fasttem decode tdc.npz out.npy --clock 1e9 --delta 1e-4 --bias 2 --fmax 5e3",
        "fasttem decode in.spikes out.csv --period 0.02",
        "fasttem decode motor.csv out.csv --columns STEP --sign-column DIR --delta-modulator "
        "--step 0.0125 --jitter auto --fmax 500",
        "fasttem encode in.wav - | fasttem decode - out.wav",
    )
    _add_spike_input(sub)
    sub.add_argument("output", help="audio, .csv, .tsv, .txt or .npy")
    sub.add_argument(
        "--rate",
        type=options.positive,
        metavar="HZ",
        help="of the output (default the recording's, or 2 fmax, rounded up if that was found)",
    )
    sub.add_argument(
        "--format", type=str.lower, help="of the output, as a suffix (default by its name)"
    )
    sub.add_argument(
        "--subtype", help="audio sample format, such as PCM_24 (default the recording's)"
    )
    sub.add_argument(
        "--period",
        type=options.positive,
        metavar="S",
        help="the signal repeats after this time: fit its harmonics to all the spikes",
    )
    sub.add_argument(
        "--latency",
        type=options.positive,
        metavar="S",
        help="most that output may trail the spikes",
    )
    sub.add_argument("--strict", action="store_true", help="exit with 3 if the report is not ok")
    sub.add_argument(
        "--calibrate", action="store_true", help="first fit the machine to the spikes' beginning"
    )
    _add_tones(sub)
    options.add_decoding(sub)

    sub = command(
        "calibrate",
        "calibrate",
        "fit a machine's parameters to its own spikes",
        "fasttem calibrate in.vcd machine.json --fmax 4000 --kappa 2.5e-4 --delta 0.5 --bias 2",
        "fasttem calibrate in.spikes --fit delta,bias --start 10",
    )
    _add_calibrate(sub)

    sub = command(
        "convert",
        "codec",
        "write spikes in another format",
        "fasttem convert in.spikes out.parquet",
        "fasttem convert in.csv out.spikes --delta 1 --bias 2 --fmax 0.5",
    )
    _add_spike_input(sub)
    sub.add_argument("output", help="a spike file, or .csv, .tsv, .txt or .parquet")
    sub.add_argument(
        "--fmax", type=options.band, metavar="HZ", help="to store with the spikes, or auto"
    )
    sub.add_argument("--format", type=str.lower, help=_SPIKE_FORMAT)

    sub = command(
        "info",
        "info",
        "describe spikes and their band, show how a table is read, and check a spike file",
        "fasttem info capture.vcd",
        "fasttem info in.spikes --json",
    )
    _add_spike_input(sub)
    sub.add_argument("--json", action="store_true", help="print JSON")

    sub = command(
        "plot",
        "plot",
        "draw the intervals, signal and spectrum of spikes of any length",
        "fasttem plot capture.vcd out.png",
        "fasttem plot in.spikes out.png --start 1.5",
    )
    _add_spike_input(sub)
    sub.add_argument("output", help=".png, .svg or .pdf")
    options.add_decoding(sub)

    sub = command(
        "measure",
        "measure",
        "give the SNDR, SNR, THD, SFDR and ENOB of a recording of sines",
        "fasttem measure out.wav --plot spectrum.png",
        "fasttem measure out.csv --tones 4 --trim 0.1 --fmax 4000 --json",
    )
    _add_measure(sub)

    sub = command(
        "paper",
        "paper",
        "regenerate the paper's figures and their numbers",
        "fasttem paper figures --trials 3",
    )
    sub.add_argument("folder", metavar="OUT_DIR")
    sub.add_argument(
        "--trials", type=options.count, default=100, help="random signals a cell (default 100)"
    )
    sub.add_argument("--seed", type=int, default=0)
    sub.add_argument(
        "--jobs", type=options.count, metavar="N", help="processes (default all cores)"
    )
    return parser


def _add_spike_input(parser: argparse.ArgumentParser, several: bool = True) -> None:
    parser.add_argument(
        "input",
        nargs="+" if several else None,
        help="a spike file, a table of spike times, a capture or a simulation"
        + "; several tables with the same columns are read as one" * several,
    )
    add_machine(
        parser,
        "For a table, by default a pulse rate in Hz; a spike file states its own, which "
        "--machine replaces.",
    )
    options.add_table(parser, spikes=True)


def _add_tones(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--tones", type=options.count, metavar="N", help="for calibration: the input is N sines"
    )


def _add_calibrate(parser: argparse.ArgumentParser) -> None:
    # Its output is optional, so a second input could not be told from it.
    _add_spike_input(parser, several=False)
    add = parser.add_argument
    add("output", nargs="?", help="the fitted machine as JSON, for --machine")
    add(
        "--fmax", type=options.band, metavar="HZ", help="of the input (default the file's, or auto)"
    )
    _add_tones(parser)
    add(
        "--fit",
        type=lambda text: [name.strip() for name in text.split(",")],
        metavar="NAMES",
        help="the parameters to fit, with commas between (default all)",
    )
    add("--start", type=options.exact, metavar="S", help="first time")
    add("--stop", type=options.exact, metavar="S", help="time to stop before")
    add("--track", type=int, metavar="N", help="which of several, counting from 0")


def _add_measure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", help="audio, or a table of samples")
    add("--tones", type=options.count, default=1, metavar="N", help="sines in it (default 1)")
    add("--fmin", type=float, default=0.0, metavar="HZ", help="of the band that counts (default 0)")
    add(
        "--fmax",
        type=options.positive,
        metavar="HZ",
        help="of that band (default half the rate); a table with uneven times needs it",
    )
    add(
        "--full-scale",
        type=options.positive,
        metavar="RANGE",
        help="peak to peak, that ENOB refers to (default the tones' own)",
    )
    add("--start", type=options.exact, metavar="S", help="first time")
    add("--stop", type=options.exact, metavar="S", help="time to stop before")
    add("--trim", type=float, default=0.0, metavar="SHARE", help="to leave out at each end, as 0.1")
    add("--track", type=int, metavar="N", help="which of several, counting from 0")
    add("--rate", type=options.positive, metavar="HZ", help="for a table without times")
    add("--plot", metavar="FILE", help="draw the spectrum, as .png, .svg or .pdf")
    add("--log-frequency", action="store_true", help="give that picture a logarithmic axis")
    add("--json", action="store_true", help="print JSON")
    options.add_table(parser, spikes=False)


def _lazily(module: str, name: str) -> Callable[[argparse.Namespace], int]:
    """Import a command only when it runs, which keeps `--help` quick."""

    def run(arguments: argparse.Namespace) -> int:
        return int(getattr(importlib.import_module(f"{__package__}.{module}"), name)(arguments))

    return run
