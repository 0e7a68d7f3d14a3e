"""The command `fasttem`."""

from __future__ import annotations

import argparse
import errno
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from .._errors import FileWarning, UsageError
from .._io.access.paths import same_file
from .console import say
from .parser import make_parser

BAD_DATA, BAD_USAGE, INTERRUPTED = 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and give its exit status. Whatever goes wrong is said in one line."""
    arguments = make_parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("default", FileWarning)
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
        try:
            _refuse_overwriting_input(arguments)
            status: int = arguments.command(arguments)
            sys.stdout.flush()
        except KeyboardInterrupt:
            say("interrupted")
            return INTERRUPTED
        except (ValueError, ModuleNotFoundError, MemoryError) as error:
            say(f"error: {str(error) or 'out of memory'}")
            return BAD_USAGE if isinstance(error, UsageError) else BAD_DATA
        except OSError as error:
            say(f"error: {_describe(error)}")
            return BAD_DATA
    return status


def _refuse_overwriting_input(arguments: argparse.Namespace) -> None:
    given = vars(arguments)
    inputs = given["input"] if isinstance(given.get("input"), list) else [given.get("input")]
    # A pattern such as *.csv with no output after it would make its last file the output.
    last = given.get("output")
    if (
        inputs[1:]
        and last
        and os.path.isfile(last)
        and Path(last).suffix == Path(str(inputs[-1])).suffix
    ):
        raise UsageError(
            f"{last} may be one of the inputs, and would be lost; name a new output, or remove it"
        )
    for source in filter(None, [*inputs, given.get("machine")]):
        for output in filter(None, map(given.get, ("output", "plot"))):
            # Calibrating from a machine's file into the same file loses nothing.
            refits = source is given.get("machine") and str(output).endswith(".json")
            if isinstance(source, str) and not refits and same_file(source, output):
                name = "standard output" if output == "-" else output
                raise UsageError(f"{name} is the input too, and would be lost; name another output")


def _describe(error: OSError) -> str:
    if error.errno in (errno.EPIPE, errno.ENOSPC):
        # Python would try the same write again as it exits, and print more.
        try:
            sys.stdout.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if error.errno == errno.EPIPE:
        return "broken pipe: the output was closed before all was written"
    cause = (
        "the disk is full (no space left on device)"
        if error.errno == errno.ENOSPC
        else error.strerror
    )
    return f"{error.filename}: {cause}" if error.filename else cause or str(error)
