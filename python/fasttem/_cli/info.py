"""The command info."""

from __future__ import annotations

import argparse
import json
from fractions import Fraction
from typing import Any

import numpy as np

from .._checks import Exact
from .._io.header import Record, first_of
from .._io.tables.imported import ImportedSpikes
from .codec import open_spikes


def info(arguments: argparse.Namespace) -> int:
    """Describe spikes, and how a table was read. Reading them all checks every checksum."""
    with open_spikes(arguments, stand_in=True) as record:
        facts = _facts(record)
    if arguments.json:
        print(json.dumps(facts, indent=2))
        return 0
    header = record.header
    reading = facts["table"] or {"format": f"spike file, version {record.version}"}
    lines = {
        **reading,
        **({"format": f"table ({reading['format']})"} if facts["table"] else {}),
        "state": "whole" if facts["complete"] else "cut short",
        "spikes": f"{facts['spikes']} on {facts['tracks']} track(s) of {facts['channels']} "
        "channel(s)" + ", unlabelled" * header.merged,
        "span": facts["spikes"] and f"{facts['first']:.12g} to {facts['last']:.12g} s",
        "machine": "; ".join(map(repr, dict.fromkeys(header.machines)))
        if facts["machines"]
        else "not stated",
        "labels": ", ".join(map(repr, header.labels)),
        "fmax": header.fmax and f"{header.fmax:g} Hz",
        "clock": header.clock and f"{float(header.clock):g} Hz",
        "source": header.source
        and f"{'unknown' if record.length is None else record.length} samples at "
        f"{header.source.rate:g} Hz, {header.source.format!s:.20}",
    }
    for name, text in lines.items():
        if text:
            print(f"{name + ':':8} {text}")
    return 0


def _facts(record: Record) -> dict[str, Any]:
    header = record.header
    counts = [np.zeros(1 if header.merged else tem.channels, np.int64) for tem in header.machines]
    ends: list[Exact] = []
    origin: Exact | None = None
    for track, part in record.parts():
        origin = part.origin if origin is None else origin
        counts[track] += [len(t) for t in part.times]
        if part.size:
            last = part.origin + Fraction(max(t.item(-1) for t in part.times if len(t)))
            ends = [min([first_of(part), *ends]), max([last, *ends])]
    fields = header.to_dict()
    if fields["source"]:
        fields["source"]["length"] = record.length
    table = record if isinstance(record, ImportedSpikes) else None
    if table and not table.knows_machine:
        fields["machines"] = []
    return {
        "table": table and table.facts,
        "format_version": record.version,
        "complete": not record.cut_short,
        "tracks": len(header.machines),
        "channels": header.machines[0].channels,
        "spikes": int(sum(map(np.sum, counts))),
        "counts": [track.tolist() for track in counts],
        "origin": None if origin is None else str(origin),
        "first": float(ends[0]) if ends else None,
        "last": float(ends[1]) if ends else None,
        **fields,
    }
