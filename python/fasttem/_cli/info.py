"""The command info."""

from __future__ import annotations

import argparse
import json
from fractions import Fraction
from typing import Any

import numpy as np

from .._checks import Exact
from .._files.header import Record, first_of
from .._files.parts import size_of
from .codec import open_spikes


def info(arguments: argparse.Namespace) -> int:
    """Describe spikes. Reading them all checks every checksum."""
    with open_spikes(arguments) as record:
        facts = _facts(record)
    if arguments.json:
        print(json.dumps(facts, indent=2))
        return 0
    header = record.header
    lines = {
        "format": f"spike file, version {record.version}" if facts["format_version"] else "table",
        "state": "whole" if facts["complete"] else "cut short",
        "spikes": f"{facts['spikes']} on {facts['tracks']} track(s) of {facts['channels']} "
        "channel(s)" + ", unlabelled" * header.merged,
        "span": facts["spikes"] and f"{facts['first']:.12g} to {facts['last']:.12g} s",
        "machine": "; ".join(repr(tem) for tem in dict.fromkeys(header.machines)),
        "labels": ", ".join(map(repr, header.labels)),
        "fmax": header.fmax and f"{header.fmax:g} Hz",
        "clock": header.clock and f"{float(header.clock):g} Hz",
        "source": header.source
        and f"{'unknown' if record.length is None else record.length} samples at "
        f"{header.source.rate:g} Hz, {header.source.format!s:.20}",
    }
    for name, text in lines.items():
        if text:
            print(f"{name + ':':9}{text}")
    return 0


def _facts(record: Record) -> dict[str, Any]:
    header = record.header
    counts = [np.zeros(1 if header.merged else tem.channels, np.int64) for tem in header.machines]
    ends: list[Exact] = []
    origin: Exact | None = None
    for track, part in record.parts():
        origin = part.origin if origin is None else origin
        counts[track] += [len(t) for t in part.times]
        if size_of(part):
            last = part.origin + Fraction(max(t.item(-1) for t in part.times if len(t)))
            ends = [min([first_of(part), *ends]), max([last, *ends])]
    fields = header.to_dict()
    if fields["source"]:
        fields["source"]["length"] = record.length
    return {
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
