"""Where a decode cannot be trusted, and why. The core assembles the report; here are its words."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from . import _core
from ._checks import Exact
from ._machines import Machine

# Reasons are told apart by how they begin, since the words that follow depend on the input.
_TOO_FEW, _START, _END = "too few", "start of the record", "end of the record"
_MISFIT = "spikes fit no signal of this fmax"
_STATE_NOISE = "state the noise with `jitter=` and `noise=`, or `jitter='auto'`"
_CALIBRATE = "fit them with `calibrate`"

# By the core's name for each reason: what is wrong, and then the remedies. A remedy is left out
# where the machine does not support the option beside it.
_WORDS: dict[str, tuple[str, dict[str, str | None]]] = {
    "too_few": (
        f"{_TOO_FEW} spikes for this fmax",
        {"lower fmax or {threshold}": None, "add channels": None},
    ),
    "misfit": (
        _MISFIT,
        {
            "raise fmax": None,
            "state the noise with `jitter=` and `noise=`": None,
            "use `repair=True` for a lost or extra spike": "repair",
        },
    ),
    "identical": (
        "identical channels, or nearly, fire together and count as one",
        {"give them different shifts": None},
    ),
    "blind_spot": (
        "blind spot of unknown shifts: a tone at {frequency:.6g} Hz, the channels' own firing "
        "rate, would be invisible",
        {"cure it with `use_shifts=True`": "use_shifts", "lower {threshold}": None},
    ),
    "coarse_times": (
        "spike times are too coarse for this tol",
        {"keep them small with an origin": None, "raise tol": None},
    ),
    "lost_edge": (
        f"{_MISFIT}, and if an edge was lost there, all that follows is inverted",
        {"decode the rest by itself, with its first_sign": None},
    ),
    "unstated_noise": (
        f"{_MISFIT} exactly, but do under {{level}}, which was not stated{{reached}}",
        {_STATE_NOISE: None},
    ),
    "above_band": (
        f"{_MISFIT}, and show content above it, which was fitted as noise{{reached}}",
        {"raise fmax": None, "filter the input": None},
    ),
    "wrong_machine": (
        f"{_MISFIT}, since the machine differs from its parameters{{reached}}",
        {_CALIBRATE: "calibrate", "correct them": None},
    ),
    "wrong_threshold": (
        f"{_MISFIT}, since the machine differs from its parameters{{reached}}",
        {
            "decode from pairs with `use_delta=False`, which fits better": "use_delta=False",
            _CALIBRATE: "calibrate",
        },
    ),
    "not_periodic": (
        f"{_MISFIT} and period",
        {"correct `period=`": None, "raise fmax": None, "state the noise": None},
    ),
    "lookahead": (
        "this stretch needed more lookahead than the stream's latency allows",
        {"raise `latency=`": None, "raise `tol=`": None},
    ),
    "start": (f"{_START}: no spikes before it", {}),
    "end": (f"{_END}: no spikes after it", {}),
}

# The same for `Measurements`, which come from no machine. All other reasons are a misfit.
_LISTED_MISFIT = "measurements fit no signal of this fmax"
_LISTED_WORDS = {
    "too_few": f"{_TOO_FEW} measurements for this fmax: lower fmax, or add measurements",
    "identical": f"{_TOO_FEW} distinct measurements for this fmax, since repeats count as one: "
    "lower fmax, or add measurements",
    "coarse_times": "times are too coarse for this tol: count them from the record's start, or "
    "raise tol",
    "unstated_noise": f"{_LISTED_MISFIT} within their stated errors, and the rest was fitted as "
    "noise{reached}: state it with `sigma=` or `jitter='auto'`, or raise fmax",
    "above_band": _WORDS["above_band"][0].replace("spikes", "measurements") + ": raise fmax",
    "not_periodic": f"{_LISTED_MISFIT} and period: correct `period=`, raise fmax, or state their "
    "errors with `sigma=`",
    "misfit": f"{_LISTED_MISFIT}: raise fmax, state their errors with `sigma=`, or look for a "
    "wrong value",
    "start": f"{_START}: no measurements before it",
    "end": f"{_END}: no measurements after it",
}


class ReconstructionWarning(UserWarning):
    """Some of a decode cannot be trusted; its `report` says where.

    Examples
    --------
    >>> import warnings
    >>> import fasttem as ft
    >>> spikes = ft.encode(ft.ToneSignal(10, 0.5), ft.TEM.for_signal(100, peak=1), 0, 5)
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", ft.ReconstructionWarning)
    ...     ft.decode(spikes, fmax=1000).report.ok
    False
    """


class Span(NamedTuple):
    """A stretch that cannot be trusted, in seconds after the report's origin."""

    start: float
    stop: float
    reason: str


@dataclass(frozen=True)
class Report:
    """What a decode says of itself.

    Attributes
    ----------
    ok : bool
        Whether all is well, apart from the record's two ends.
    unreliable : list of (start, stop, reason)
        In order of time, the two ends included.
    repaired : int
        Lost and extra spikes that `repair` dealt with.
    jitter : float
        Each spike's own error, as stated or found, in seconds.
    origin : int or Fraction
        The time from which the spans count: that of the spikes, or of a stream's first chunk.
    noise : float
        Each interval's own error, as stated or found, as a share of its charge.
    snr : float
        The estimated signal-to-error ratio in dB, outside the spans. A span whose misfit was
        fitted as noise counts too. It is NaN if nothing counts.

    Examples
    --------
    >>> import fasttem as ft
    >>> spikes = ft.encode(ft.ToneSignal(10, 0.5), ft.TEM.for_signal(100, peak=1), 0, 5)
    >>> report = ft.decode(spikes, fmax=100).report
    >>> report.ok, report.snr > 140
    (True, True)
    >>> [span.reason for span in report.unreliable]
    ['start of the record: no spikes before it', 'end of the record: no spikes after it']
    """

    ok: bool = True
    unreliable: list[Span] = field(default_factory=list)
    repaired: int = 0
    jitter: float = 0.0
    origin: Exact = 0
    noise: float = 0.0
    # NaN would make a report unequal to its own copy.
    snr: float = field(default=math.nan, compare=False)

    def _faults(self) -> list[Span]:
        return [span for span in self.unreliable if not span.reason.startswith((_START, _END))]

    def _worst(self) -> Span:
        return max(self._faults(), key=lambda span: span.stop - span.start)

    def _between_ends(self, first: float, last: float) -> tuple[float, float]:
        starts = [span.stop for span in self.unreliable if span.reason.startswith(_START)]
        stops = [span.start for span in self.unreliable if span.reason.startswith(_END)]
        return max([first, *starts]), min([last, *stops])

    def _uncovered(self) -> list[Span]:
        return [span for span in self.unreliable if span.reason.startswith(_TOO_FEW)]

    def _with_spans(self, spans: list[Span]) -> Report:
        return replace(self, ok=not Report(unreliable=spans)._faults(), unreliable=spans)

    def _within(self, start: float, stop: float) -> Report:
        """Give the report with its spans cut to the time from `start` to `stop`."""
        inside = [span for span in self.unreliable if span.start < stop and span.stop > start]
        return self._with_spans([Span(max(a, start), min(b, stop), why) for a, b, why in inside])

    def _moved_to(self, origin: Exact) -> Report:
        shift = float(self.origin - origin)
        spans = [Span(start + shift, stop + shift, why) for start, stop, why in self.unreliable]
        return replace(self, unreliable=spans, origin=origin)

    def _warn(self, stacklevel: int) -> None:
        faults = self._faults()
        more = f" (and {len(faults) - 1} more in the report)" if len(faults) > 1 else ""
        message = f"unreliable from {_show(self._worst())}{more}"
        warnings.warn(message, ReconstructionWarning, stacklevel + 1)

    def __str__(self) -> str:
        facts = ["ok" if self.ok else f"not ok: {len(self._faults())} unreliable span(s)"]
        if self.repaired:
            facts.append(f"{self.repaired} spike(s) repaired")
        facts += _levels(self.jitter, self.noise)
        if math.isfinite(self.snr):
            facts.append(f"SNR {self.snr:.1f} dB")
        lines = [", ".join(facts), *(f"  {_show(span)}" for span in self.unreliable[:20])]
        if len(self.unreliable) > 20:
            lines.append(f"  and {len(self.unreliable) - 20} more")
        return "\n".join(lines)


def _show(span: Span) -> str:
    # Far from zero, a short span needs more digits.
    digits = 9 if span.stop - span.start > 1e-6 * abs(span.start) else 16
    return f"{span.start:.{digits}g} to {span.stop:.{digits}g} s: {span.reason}"


def _levels(jitter: float, noise: float) -> list[str]:
    return [f"jitter {jitter:.3g} s"] * bool(jitter) + [f"noise {noise:.3g}"] * bool(noise)


def _reached(span: _core.Span | None) -> str:
    return f" ({span.snr:.0f} dB reached)" if span and math.isfinite(span.snr) else ""


def _reason(name: str, tem: Machine | None, span: _core.Span | None = None) -> str:
    if tem is None:
        return _LISTED_WORDS.get(name, _LISTED_WORDS["misfit"]).format(reached=_reached(span))
    cause, remedies = _WORDS[name]
    if not remedies:
        return cause
    advice = [text for text, option in remedies.items() if option is None or tem._supports(option)]
    advice[-1] = "or " * (len(advice) > 1) + advice[-1]
    facts: dict[str, object] = {"threshold": next(f.name for f in tem._FIELDS if f.required)}
    if span is not None:
        facts["frequency"] = span.frequency
        facts["level"] = " and ".join(_levels(span.jitter, span.noise)) or "noise"
        facts["reached"] = _reached(span)
    cause = cause.format(**facts)
    return f"{cause}{';' if ':' in cause else ':'} {', '.join(advice).format(**facts)}"


def once_calibrated(text: str) -> str:
    """Give a report's text without the advice to calibrate, for a machine that was just fitted."""
    return text.replace(
        f"{_CALIBRATE}, or correct them",
        "they are already fitted, so the rest is a flaw that its equations do not describe",
    ).replace(f", or {_CALIBRATE}", "")


def worded(report: _core.Report, tem: Machine | None, origin: Exact) -> Report:
    """Give the core's report, whose times count from `origin`, with advice for this machine."""
    spans = [Span(span.begin, span.end, _reason(span.reason, tem, span)) for span in report.spans]
    return Report(
        report.ok, spans, report.repaired, report.jitter, origin, report.noise, report.snr
    )


def without_spikes(start: float, stop: float, tem: Machine) -> Span:
    """Give the span of a stretch that should have had spikes."""
    return Span(start, stop, _reason("too_few", tem))


def combined(tracks: Sequence[tuple[_core.Report, Machine]], origin: Exact) -> Report:
    """Give one report on several tracks, whose times count from the same origin."""
    reports = [worded(report, tem, origin) for report, tem in tracks]
    total = Report(
        repaired=sum(report.repaired for report in reports),
        jitter=max(report.jitter for report in reports),
        origin=origin,
        noise=max(report.noise for report in reports),
        snr=_core.joint_snr([report for report, _ in tracks]),
    )
    return total._with_spans(sorted({span for report in reports for span in report.unreliable}))
