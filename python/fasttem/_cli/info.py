"""The command info."""

from __future__ import annotations

import argparse
import json
import math
from typing import Any

import numpy as np

from .._codec.band import Band
from .._io.header import Record
from .._io.tables.imported import ImportedSpikes
from .codec import open_spikes
from .console import with_flags
from .survey import Intervals, Survey

_SPACING = (
    "{mean:.6g} s on average; shortest {shortest:.6g} s, ending at {shortest_at:.12g} s; "
    "longest {longest:.6g} s, ending at {longest_at:.12g} s"
)


def info(arguments: argparse.Namespace) -> int:
    """Describe spikes, and how a table was read. Reading them all checks every checksum.

    The intervals and the band are those of the first track.
    """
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
        "spacing": facts["intervals"] and _SPACING.format(**facts["intervals"]),
        **_band_lines(facts),
    }
    for name, text in lines.items():
        if text:
            print(f"{name + ':':8} {text}")
    return 0


def _band_lines(facts: dict[str, Any]) -> dict[str, str]:
    band = facts["band"]
    if band is None:
        return {"band": f"not found: {with_flags(facts['no_band'])}"}
    found = f"found up to {band['fmax']:.5g} Hz"
    found += ", which is all that these spikes can carry" * band["filled"]
    found += "" if facts["machines"] else ", for the rate in Hz"
    signal = "nothing stands above the noise"
    if band["signal_rms"]:
        signal = f"{band['signal_rms']:.3g} rms about its local mean, most at {band['peak']:.4g} Hz"
    return {"band": found, "signal": signal, "noise": f"{band['noise_rms']:.3g} rms in the band"}


def _facts(record: Record) -> dict[str, Any]:
    header = record.header
    survey = Survey(record, {})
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
        "spikes": int(sum(map(np.sum, survey.counts))),
        "counts": [track.tolist() for track in survey.counts],
        "origin": None if survey.origin is None else str(survey.origin),
        "first": float(survey.ends[0]) if survey.ends else None,
        "last": float(survey.ends[1]) if survey.ends else None,
        **fields,
        "intervals": _interval_facts(survey.intervals),
        "band": survey.band and _band_facts(survey.band),
        "no_band": survey.no_band or None,
    }


def _interval_facts(intervals: Intervals) -> dict[str, float] | None:
    if not intervals.count:
        return None
    facts = {"mean": intervals.total / intervals.count}
    for name, (length, end) in {
        "shortest": intervals.shortest,
        "longest": intervals.longest,
    }.items():
        facts |= {name: length, f"{name}_at": float(intervals.start or 0) + end}
    return facts


def _band_facts(band: Band) -> dict[str, Any]:
    inside = band.hertz <= max(band.fmax, band.hertz[0])
    widths = np.gradient(band.hertz)[inside]
    total, noise = (float(density[inside] @ widths) for density in (band.signal, band.noise))
    return {
        "fmax": float(band.fmax),
        "filled": band.fmax.filled,
        "peak": band.hertz.item(band.signal[inside].argmax()),
        # Less than the noise is within the error of the noise's own estimate.
        "signal_rms": math.sqrt(total - noise) if total > 2 * noise else 0.0,
        "noise_rms": math.sqrt(noise),
    }
