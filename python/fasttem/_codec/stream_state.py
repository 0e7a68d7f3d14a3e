"""The pickled state of a stream decoder, from each earlier version to the present one."""

from __future__ import annotations

import math
from typing import Any

from .._part import tally_of
from .._stream_base import check_version

# Version 1 numbered its reasons, and counted half a Nyquist interval of guard in its margin.
_V1_REASONS = ("too_few", "misfit", "identical", "blind_spot", "coarse_times", "lost_edge")


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """Give `StreamDecoder.__getstate__`'s dictionary for a state of any version."""
    check_version(state)
    return _from_version_1(state) if state["version"] == 1 else state


def _from_version_1(state: dict[str, Any]) -> dict[str, Any]:
    # It holds only the fields that had been set. It has no energies, so `snr` starts afresh.
    old = state["state"]
    none = (0.0, 0.0)
    core = {
        "held": [
            (high, low, times, tally_of(signs), resolution, ())
            for *_, (high, low, times, signs, resolution) in old.get("pending", ())
        ],
        "latest": [last or (0.0, 0.0, -math.inf) for last in old.get("latest", ())],
        "first": old.get("first", math.inf),
        "last": old.get("newest", -math.inf),
        "spans": [
            (begin, end, _V1_REASONS[reason], frequency, math.inf, none, none, none)
            for begin, end, reason, frequency in old.get("findings", ())
        ],
        "levels": [(old["jitter"], 0.0)] if old.get("jitter") else [],
        **{k: old[k] for k in ("closed", "reported", "ended", "repaired") if old.get(k)},
    }
    return {
        "arguments": state["arguments"],
        "block": state["block"],
        "margin": state["margin"] - 0.25 / state["arguments"]["fmax"],
        "skew": state["skew"],
        "core": core,
        "skip": old.get("position", 0),
        "state": {
            "start": old["start"],
            "origin": old.get("origin"),
            "kind": (old["merged"], old["clock"]) if old.get("latest") else None,
            "tally": tally_of(old["signs"]),
            "warned": old.get("warned", False),
        },
    }
