"""Where a decode cannot be trusted, and why. The core assembles the report; here are its words."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

from . import _core
from ._checks import Exact
from ._machines import Machine
from ._span import Span as Span  # Stored pickles name it in this module.

# What is wrong, and then the remedies. A remedy is left out where the machine does not support
# the option beside it.
_Words: TypeAlias = tuple[str, dict[str, str | None]]

_MISFIT = "spikes fit no signal of this fmax"
_STATE_NOISE = "state the noise with `jitter=` and `noise=`, or `jitter='auto'`"
_CALIBRATE = "fit them with `calibrate`"
_PAIRS = "decode from pairs with `use_delta=False`, which fits better"
_DIFFERS = f"{_MISFIT}, since the machine differs from its parameters{{reached}}"
_SWAMPED = "the estimated error is as large as the signal"

_OF_A_RATE = "'s variation, so the rate is steady, or varies faster than its pulses can carry"
# By kind, which is the core's name for each reason.
_WORDS: dict[str, _Words] = {
    "too_few": (
        "too few spikes for this fmax",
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
        "blind spot of unknown shifts: a tone at {frequency}the channels' own firing rate, "
        "would be invisible",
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
    "lost_event": (
        f"{_MISFIT}, and if an event was lost or added there, all that follows is offset by a step",
        {"raise fmax": None, "decode the rest by itself, with its own `initial`": None},
    ),
    "unstated_noise": (
        f"{_MISFIT} exactly, but do under {{level}}, which was not stated{{reached}}",
        {_STATE_NOISE: None},
    ),
    "above_band": (
        f"{_MISFIT}, and show content above it, which was fitted as noise{{reached}}",
        {"raise fmax": None, "filter the input": None},
    ),
    "wrong_machine": (_DIFFERS, {_CALIBRATE: "calibrate", "correct them": None}),
    "wrong_threshold": (_DIFFERS, {_PAIRS: "use_delta=False", _CALIBRATE: "calibrate"}),
    "not_periodic": (
        f"{_MISFIT} and period",
        {"correct `period=`": None, "raise fmax": None, "state the noise": None},
    ),
    "saturated": (
        "spikes come on every tick of the clock, so faster ones were late or lost",
        {"use a faster clock": None, "make the machine fire more slowly": None},
    ),
    "different_inputs": (
        "the channels do not see one input, whatever their gains and offsets",
        {"pick one with `columns=`": None, "decode each by itself": None},
    ),
    "fills_band": (
        "the signal fills all the band that these spikes can carry, so whatever lies above it "
        "is folded in as noise{reached}",
        {"use more spikes per second": None, "give `fmax=` if the band is known": None},
    ),
    "lookahead": (
        "this stretch needed more lookahead than the stream's latency allows",
        {"raise `latency=`": None, "raise `tol=`": None},
    ),
    "swamped": (
        _SWAMPED + "{variation}",
        {"lower fmax": None, "use a larger input": None, "use less noisy spikes": None},
    ),
    "start": ("start of the record: no spikes before it", {}),
    "end": ("end of the record: no spikes after it", {}),
}

# For a machine that was calibrated.
_FITTED_WORDS: dict[str, _Words] = _WORDS | {
    "misfit": (
        _MISFIT,
        _WORDS["misfit"][1]
        | {"look for a flaw outside the model, whose parameters are already fitted": None},
    ),
    "unstated_noise": (
        _WORDS["unstated_noise"][0],
        {_STATE_NOISE: None, "look for a flaw outside the model": None},
    ),
    "wrong_machine": (
        _DIFFERS,
        {"they are already fitted, so the flaw is outside the model": None},
    ),
    "wrong_threshold": (
        f"{_DIFFERS}, and they are already fitted, so the flaw is outside the model",
        {_PAIRS: "use_delta=False"},
    ),
}

# For `Measurements`, which come from no machine. All other kinds are worded as a misfit.
_LISTED_MISFIT = "measurements fit no signal of this fmax"
_STATE_ERRORS = "state their errors with `sigma=`"
_LISTED_WORDS: dict[str, _Words] = {
    "too_few": (
        "too few measurements for this fmax",
        {"lower fmax": None, "add measurements": None},
    ),
    "identical": (
        "too few distinct measurements for this fmax, since repeats count as one",
        {"lower fmax": None, "add measurements": None},
    ),
    "coarse_times": (
        "times are too coarse for this tol",
        {"count them from the record's start": None, "raise tol": None},
    ),
    "unstated_noise": (
        f"{_LISTED_MISFIT} within their stated errors, and the rest was fitted as noise{{reached}}",
        {"state it with `sigma=` or `jitter='auto'`": None, "raise fmax": None},
    ),
    "above_band": (
        f"{_LISTED_MISFIT}, and show content above it, which was fitted as noise{{reached}}",
        {"raise fmax": None},
    ),
    "fills_band": (
        "the signal fills all the band that these measurements can carry{reached}",
        {"add measurements": None, "give `fmax=` if the band is known": None},
    ),
    "not_periodic": (
        f"{_LISTED_MISFIT} and period",
        {"correct `period=`": None, "raise fmax": None, _STATE_ERRORS: None},
    ),
    "misfit": (
        _LISTED_MISFIT,
        {"raise fmax": None, _STATE_ERRORS: None, "look for a wrong value": None},
    ),
    "swamped": (
        _SWAMPED,
        {"lower fmax": None, "add measurements": None, "use less noisy ones": None},
    ),
    "start": ("start of the record: no measurements before it", {}),
    "end": ("end of the record: no measurements after it", {}),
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


@dataclass(frozen=True)
class Report:
    """What a decode says of itself.

    Attributes
    ----------
    ok : bool
        Whether all is well, apart from the record's two ends.
    unreliable : list of (start, stop, reason)
        In order of time, the two ends included. `reason` is a sentence for people. For programs,
        each span also has a short, stable `kind`, such as "too_few"; docs/api.md lists them.
    repaired : int
        Lost, extra and displaced spikes that `repair` dealt with.
    jitter : float
        Each spike's own error, as stated or found, in seconds.
    origin : int or Fraction
        The time from which the spans count: that of the spikes, or of a stream's first chunk.
    noise : float
        Each interval's own error, as stated or found, as a share of its charge.
    snr : float
        The estimated signal-to-error ratio in dB, outside the spans. A span whose misfit was
        fitted as noise counts too. It is NaN if nothing counts. For a `PulseRate`, the signal is
        the rate's variation. What a calibration has left uncertain counts as error.
    drift : float
        The largest drift between the channels that was found and followed, as a share of a
        threshold. A drift that all channels share cannot be told from the signal.

    Examples
    --------
    >>> import fasttem as ft
    >>> spikes = ft.encode(ft.ToneSignal(10, 0.5), ft.TEM.for_signal(100, peak=1), 0, 5)
    >>> report = ft.decode(spikes, fmax=100).report
    >>> report.ok, report.snr > 140
    (True, True)
    >>> [span.reason for span in report.unreliable]
    ['start of the record: no spikes before it', 'end of the record: no spikes after it']
    >>> [span.kind for span in report.unreliable]
    ['start', 'end']
    """

    ok: bool = True
    unreliable: list[Span] = field(default_factory=list)
    repaired: int = 0
    jitter: float = 0.0
    origin: Exact = 0
    noise: float = 0.0
    # NaN would make a report unequal to its own copy.
    snr: float = field(default=math.nan, compare=False)
    drift: float = field(default=0.0, repr=False)
    # Whether the machine was calibrated on an input of which only the band was known.
    _blind: bool = field(default=False, repr=False, compare=False, init=False)

    def _noting(self, blind: bool) -> Report:
        vars(self)["_blind"] = blind
        return self

    def _faults(self) -> list[Span]:
        return [span for span in self.unreliable if _core.is_fault(span.kind)]

    def _worst(self) -> Span:
        return max(self._faults(), key=lambda span: span.stop - span.start)

    def _between_ends(self, first: float, last: float) -> tuple[float, float]:
        starts = [span.stop for span in self.unreliable if span.kind == "start"]
        stops = [span.start for span in self.unreliable if span.kind == "end"]
        return max([first, *starts]), min([last, *stops])

    def _uncovered(self) -> list[Span]:
        return [span for span in self.unreliable if span.kind == "too_few"]

    def _with_spans(self, spans: list[Span]) -> Report:
        ok = not Report(unreliable=spans)._faults()
        return replace(self, ok=ok, unreliable=spans)._noting(self._blind)

    def _within(self, start: float, stop: float) -> Report:
        """Give the report with its spans cut to the time from `start` to `stop`."""
        inside = [span for span in self.unreliable if span.start < stop and span.stop > start]
        cut = [s._replace(start=max(s.start, start), stop=min(s.stop, stop)) for s in inside]
        return self._with_spans(cut)

    def _moved_to(self, origin: Exact) -> Report:
        shift = float(self.origin - origin)
        spans = [s._replace(start=s.start + shift, stop=s.stop + shift) for s in self.unreliable]
        return replace(self, unreliable=spans, origin=origin)._noting(self._blind)

    def _warn(self, stacklevel: int) -> None:
        faults = self._faults()
        more = f" (and {len(faults) - 1} more in the report)" if len(faults) > 1 else ""
        message = f"unreliable from {_show(self._worst())}{more}"
        warnings.warn(message, ReconstructionWarning, stacklevel + 1)

    def _stated_snr(self) -> str:
        unseen = ["distortion within the band"] * self._blind
        unseen += ["drift that all channels share"] * bool(self.drift)
        return f"SNR {self.snr:.1f} dB" + f" (cannot count {' or '.join(unseen)})" * bool(unseen)

    def __str__(self) -> str:
        facts = ["ok" if self.ok else f"not ok: {len(self._faults())} unreliable span(s)"]
        if self.repaired:
            facts.append(f"{self.repaired} spike(s) repaired")
        facts += _levels(self.jitter, self.noise)
        if self.drift:
            facts.append(f"drift of {100 * self.drift:.2g} % between the channels followed")
        if math.isfinite(self.snr):
            facts.append(self._stated_snr())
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


def _words(kind: str, tem: Machine | None, fitted: bool = False) -> _Words:
    if tem is None:
        return _LISTED_WORDS.get(kind, _LISTED_WORDS["misfit"])
    return (_FITTED_WORDS if fitted else _WORDS)[kind]


def cause_of(kind: str, tem: Machine | None, span: _core.Span | None = None) -> str:
    """Say what is wrong, with no remedy. Without a machine, it is said of `Measurements`."""
    levels = _levels(span.jitter, span.noise) if span else []
    return _words(kind, tem)[0].format(
        frequency=f"{span.frequency:.6g} Hz, " if span and span.frequency else "",
        level=" and ".join(levels) or "noise",
        variation=_OF_A_RATE * bool(tem and tem._KIND == "PulseRate"),
        reached=f" ({span.snr:.0f} dB reached)" if span and math.isfinite(span.snr) else "",
    )


def _reason(
    kind: str, tem: Machine | None, span: _core.Span | None = None, fitted: bool = False
) -> str:
    cause, remedies = cause_of(kind, tem, span), _words(kind, tem, fitted)[1]
    threshold = tem and next((field.name for field in tem._FIELDS if field.required), None)
    advice = [
        text.format(threshold=threshold)
        for text, option in remedies.items()
        if (option is None or (tem and tem._supports(option)))
        and (threshold or "{threshold}" not in text)
    ]
    if kind == "too_few" and tem and not threshold:
        advice = ["lower fmax"]
    if kind == "fills_band" and tem and tem.channels > 1:
        advice.append("pick one channel if their inputs differ")
    if not advice:
        return cause
    advice[-1] = "or " * (len(advice) > 1) + advice[-1]
    return f"{cause}{';' if ':' in cause else ':'} {', '.join(advice)}"


def worded(report: _core.Report, tem: Machine | None, origin: Exact) -> Report:
    """Give the core's report, whose times count from `origin`, with advice for this machine.

    One that was calibrated is not sent to be calibrated again.
    """
    fitted = tem._fitted if tem else None
    spans = [
        Span(span.begin, span.end, _reason(span.reason, tem, span, bool(fitted)), span.reason)
        for span in report.spans
    ]
    made = Report(
        report.ok,
        spans,
        report.repaired,
        report.jitter,
        origin,
        report.noise,
        report.snr,
        report.drift,
    )
    return made._noting(bool(fitted and fitted.blind))


def without_spikes(start: float, stop: float, tem: Machine) -> Span:
    """Give the span of a stretch that should have had spikes."""
    return Span(start, stop, _reason("too_few", tem), "too_few")


def combined(reports: Sequence[Report], counted: Sequence[_core.Report]) -> Report:
    """Give one report on several tracks with the same origin. Its `snr` is that of `counted`."""
    total = Report(
        repaired=sum(report.repaired for report in reports),
        jitter=max(report.jitter for report in reports),
        origin=reports[0].origin,
        noise=max(report.noise for report in reports),
        snr=_core.joint_snr(counted),
        drift=max(report.drift for report in reports),
    )
    total._noting(any(report._blind for report in reports))
    return total._with_spans(sorted({span for report in reports for span in report.unreliable}))
