"""Opening spikes in any format, and `load`."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _checks as check
from .._checks import ExactLike
from .._errors import FileWarning, UsageError, callers_level
from .._limits import MAX_SPIKES
from .._machines import Machine, checked_machine
from .._spikes import Part, Spikes, set_writer
from .access.paths import PathLike
from .columns.options import TableOptions
from .header import Record, require_order
from .under_machines import UnderMachines

if TYPE_CHECKING:
    from .access.input_file import InputFile
    from .columns.table import Table
    from .format import Format


@contextmanager
def open_record(
    path: PathLike | Sequence[PathLike],
    machine: Callable[[int | None], Machine] | None = None,
    options: TableOptions = TableOptions(),  # noqa: B008
    *,
    stand_in: bool = False,
    enough: int | None = None,
    overrides: bool = False,
    labels: Sequence[str] = (),
) -> Iterator[Record]:
    """Open spikes in any format. `machine` describes those of a table; see `ImportedSpikes`.

    Where it `overrides`, it also replaces the machine that a spike file states. `labels` are those
    of its channels. Several paths are tables with the same columns, and are read as one.
    """
    # These load Arrow.
    from .access.input_file import open_file
    from .formats.registry import SPIKE_FILE, identify
    from .labelled import choosing, tie_channels

    paths = [path] if isinstance(path, str | bytes) or not isinstance(path, Sequence) else path
    if not paths:
        raise UsageError("the list of files is empty; name at least one")
    with ExitStack() as stack:
        sources = [stack.enter_context(open_file(each)) for each in paths]
        forms = [identify(source) for source in sources]
        if forms == [SPIKE_FILE]:
            record = _spike_file(sources[0], machine, options, overrides)
        else:
            from .tables.imported import ImportedSpikes
            from .tables.needs import naming_all_needs

            table = _one_table(sources, forms, options)
            options = choosing(table, options, labels)
            scratch = stack.enter_context(tempfile.TemporaryFile(prefix="fasttem-"))
            with naming_all_needs(table, options):
                record = ImportedSpikes(table, options, machine, scratch, stand_in, enough)
        tie_channels(record, labels)
        yield record


def _spike_file(
    source: InputFile,
    machine: Callable[[int | None], Machine] | None,
    options: TableOptions,
    overrides: bool,
) -> Record:
    from .spikefile.stream import SpikeFile

    if (machine is not None and not overrides) or options != TableOptions():
        raise UsageError(
            f"{source.name} is a spike file, which states its own machine and times; "
            "leave out the machine and the options for tables"
        )
    stored = SpikeFile(source.input)
    channels = stored.header.machines[0].channels
    return stored if machine is None else UnderMachines(stored, (machine(channels),))


def _one_table(sources: list[InputFile], forms: list[Format], options: TableOptions) -> Table:
    from .columns.joined import joined
    from .formats.registry import SPIKE_FILE, open_table
    from .tables.levels import advice_on_threshold
    from .text.dialect import NoRowsError

    tables = []
    for source, form in zip(sources, forms, strict=True):
        if form is SPIKE_FILE:
            raise UsageError(f"{source.name} is a spike file; only tables are read several at once")
        if form.read_audio and options.threshold is None:
            advice = "for the crossings of analogue lines, give `threshold=`"
            # A pipe may never end.
            if source.input.seekable:
                table = open_table(source, form, options)
                advice = advice_on_threshold(table, len(table.analogue), table.analogue)
            raise UsageError(f"{source.name} is audio, not spikes; use encode; or, {advice}")
        try:
            tables.append(open_table(source, form, options))
        except NoRowsError as error:
            # A simulator's thread may have had no spikes.
            if source is sources[-1] and not tables:
                raise
            warnings.warn(f"{error}, and is left out", FileWarning, stacklevel=callers_level())
    return joined(tables)


def load(
    path: PathLike | Sequence[PathLike],
    tem: Machine | None = None,
    *,
    track: int | None = None,
    start: ExactLike | None = None,
    stop: ExactLike | None = None,
    **table: Any,
) -> Spikes:
    """Read a spike file, a table of spike times, or the lines of a capture or a simulation.

    Parameters
    ----------
    path : path, or a list of them
        The format is known by the content; docs/tables.md and docs/captures.md list them. Several
        tables with the same columns are read as one.
    tem : machine, optional
        The machine behind a table, by default a `PulseRate`. A spike file states its own.
    track : int, optional
        Which track, counting from 0, if there are several.
    start, stop : time, optional
        Read only the spikes between these times, origin included.
    **table
        How to read a table, as the command line's flags of these names. What the times mean:
        `unit`, `clock`, `wrap`, `intervals`. Which columns: `layout`, `time_column`,
        `channel_column`, `sign_column`, `columns`, `variable`; each by name, or by number from 1.
        Which edges of a line: `threshold`, `hysteresis`, `edge`, `first_sign`. For a
        simulation: `run`. For text: `decimal`, `encoding`.

    Returns
    -------
    Spikes

    Warns
    -----
    FileWarning
        If something had to be assumed, such as the unit of the times; or if the file is cut
        short, in which case what is complete is returned.

    Notes
    -----
    **Labels** may be numbers from 0 or 1, or names, in any letter case. One column that alternates
    between 0 and 1 may be one line's levels or two channels' labels. The number of channels
    decides, if you state it. If not, a warning says how the column was read. A header that comes
    again, as in files joined with `cat`, is skipped.

    **Arrays.** In a matrix, time runs along the longer axis; in text, down the rows. The arrays of
    an NPZ file are columns, and so are MATLAB's cells and the fields of its structs. `variable`
    picks one variable, struct or field, such as `units.times`.

    **Times** with no unit are taken as seconds, with a warning. If the spikes then come 8 times
    more or less often than the machine fires on zero input, the warning names the unit or the clock
    that would fit. Decimal timestamps keep all their digits. Text with few digits counts as ticks
    of the last decimal of its largest times, so its rounding is taken as jitter.

    Two spikes of one channel in the same tick are refused. Dropping one would lose its charge. Use
    a faster clock, or keep every k-th spike of an integrate-and-fire machine and multiply `delta`
    by k.

    **Counters.** `wrap` takes each step from row to row modulo 2 to the power of its bits, so no
    step may be as long as the counter's period. Rows of different channels may be slightly out of
    order. Where the channels come one after another, or each has a column, their first spikes must
    lie within half a period of each other.

    **Names of lines.** In `columns`, `out` also finds `v(out)` and `tb.dut.out`, and the name of a
    bus gives all its bits, lowest index first. By default, all lines that have an edge are read, in
    the natural order of their names. Of a raw file these are the voltages. Of a VCD they are the
    wires of the outermost scope, without clocks and resets, and without buses if there are single
    wires. A warning then names the lines that were left out. Variables of type `event` are read
    instead if none of those wires has more than one pulse.

    **Edges.** An ASDM's rising edge is its turn at +δ. A line's level at the start says which way
    its first edge goes. In a VCD, each trigger of an `event` is a spike, and so is a wire's pulse
    that rises and falls at one time. An ASDM leaves both out, with a warning. Of a bus, only the
    last value at each time counts.

    `X`, `Z` or an empty cell means that a line has no value. If it has changed when its value
    returns, the edge has no known time, and is left out with a warning. An ASDM's edge is put at
    the end of the gap instead, so that the later signs stay right.

    **Analogue lines.** Without `threshold`, the error suggests a level, and names the lines that
    hold pulses. An edge's time is where the straight line between two samples crosses the threshold
    V. It counts only once the line is beyond V ± h/2, where h is the hysteresis. If noise makes the
    line cross several times before that, the edge lies midway between the first crossing and the
    last. A real variable of a VCD holds its value, so its edge is at the time of the change.

    By default, h is half the way from V to the line's nearer extreme, which is a quarter of the
    swing if V is in the middle. Finding that takes one more pass over the file, and a warning
    counts the pulses that were too small. `hysteresis` gives h in volts, and may be 0.

    A sample written as `∞` or `Infinity`, as PicoScope marks one over range, lies as far from V as
    the line's farthest other sample, with a warning.

    **Untidy text.** These all give the result of a clean file: a byte-order mark or UTF-16; any
    line ends; commas, semicolons, tabs, bars or spaces; decimal commas and grouped thousands;
    quotes; empty rows; titles and a row of units; an index column; a NUL after a line; a footer
    such as `End of Simulation`.

    Text that is not UTF-8 is read as cp1252, with a warning. That can garble names and labels; give
    `encoding` for another code page.

    A line that starts with ``#``, ``%``, ``//``, ``!`` or ``*`` is a comment, unless it is a row of
    data whose label starts so, such as ``!Q,0.25``. A known label after `#` or `//` is a row that
    was commented out.

    What is ambiguous or broken is refused with its line, such as `1,234` where nothing shows the
    decimal mark (give `decimal`). Large files are read in pieces, and spikes pass through a
    temporary file of 17 bytes each. NPZ and MAT files are read whole. Nothing is ever unpickled.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import fasttem as ft
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "pulses.csv")
    ...     _ = path.write_text("time (ms),out\\n0,0\\n2,4\\n4,0\\n6,4\\n")
    ...     ft.load(path, ft.TEM(1, 0.004, 2), threshold=2).times[0].tolist()
    [0.001, 0.005]
    """
    low, high = (
        None if t is None else check.exact(k, t) for k, t in (("start", start), ("stop", stop))
    )
    with open_record(path, machine_for(tem), TableOptions(**table)) as record:
        header = record.header
        if track is None and len(header.machines) > 1:
            raise ValueError(
                f"{record.name} has {len(header.machines)} tracks; choose one with track=, "
                "counting from 0"
            )
        chosen = check.integer("track", track or 0, 0, len(header.machines) - 1)
        parts: list[Part] = []
        count = 0
        for number, part in record.parts(low, high):
            if number != chosen:
                continue
            if parts:
                require_order(record.name, parts[-1], part, header.merged)
            parts.append(part.between(low, high))
            count += parts[-1].size
            if count > MAX_SPIKES:
                raise ValueError(
                    f"{record.name} has over {MAX_SPIKES} spikes; load a range with start= "
                    "and stop="
                )
    if header.source and any(header.source.offsets):
        message = (
            f"{record.name}: add {header.source.offsets} to what these spikes decode to, as "
            "decode_file does"
        )
        warnings.warn(message, FileWarning, stacklevel=2)
    trains = 1 if header.merged else header.machines[chosen].channels
    return header.spikes(chosen, parts or [Part(0, (check.frozen(np.empty(0)),) * trains)])


def _save(spikes: Spikes, path: PathLike, fmax: float | None, append: bool) -> None:
    # Writing needs pyarrow, which `import fasttem` does not load.
    from .saving import save

    save(spikes, path, fmax, append)


def machine_for(tem: Machine | None) -> Callable[[int | None], Machine] | None:
    """Give a machine as `open_record` takes it."""
    return None if tem is None else lambda _: checked_machine(tem)


set_writer(_save)
