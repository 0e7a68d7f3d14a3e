"""Where a decode cannot be trusted, and why."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

from ._checks import Exact
from ._core import Plan

# Begin, end, the number of its reason, and the blind spot's frequency.
Finding: TypeAlias = tuple[float, float, int, float]

# In the order of the core's `Reason`, and then the two ends.
_REASONS = (
    "too few spikes for this fmax: lower fmax or delta, or add channels",
    "spikes fit no signal of this fmax: raise fmax, state the noise with jitter, "
    "or use repair for a lost or extra spike",
    "identical channels, or nearly, fire together and count as one: give them different shifts",
    "blind spot of unknown shifts: a tone at {:.6g} Hz, the channels' own firing rate, would be "
    "invisible; use_shifts cures it",
    "spike times are too coarse for this tol: keep them small with an origin, or raise tol",
    "spikes fit no signal of this fmax, and if an edge was lost there, all that follows is "
    "inverted: decode the rest by itself, with its first_sign",
    "start of the record: no spikes before it",
    "end of the record: no spikes after it",
)
_TOO_FEW, _MISFIT, _LOST_EDGE, _START, _END = 0, 1, 5, 6, 7


class ReconstructionWarning(UserWarning):
    """Some of a decode cannot be trusted; its `report` says where."""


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
        The timing noise that was stated or estimated, in seconds.
    origin : int or Fraction
        The time from which the spans count: that of the spikes, or of a stream's first chunk.
    """

    ok: bool = True
    unreliable: list[Span] = field(default_factory=list)
    repaired: int = 0
    jitter: float = 0.0
    origin: Exact = 0

    def _faults(self) -> list[Span]:
        return [span for span in self.unreliable if span.reason not in _REASONS[_START:]]

    def _worst(self) -> Span:
        return max(self._faults(), key=lambda span: span.stop - span.start)

    def _between_ends(self, first: float, last: float) -> tuple[float, float]:
        starts = [span.stop for span in self.unreliable if span.reason == _REASONS[_START]]
        stops = [span.start for span in self.unreliable if span.reason == _REASONS[_END]]
        return max([first, *starts]), min([last, *stops])

    def _uncovered(self) -> list[Span]:
        return [span for span in self.unreliable if span.reason == _REASONS[_TOO_FEW]]

    def _within(self, start: float, stop: float) -> Report:
        """Give the report on the time from `start` to `stop` alone."""
        spans = [
            Span(max(span.start, start), min(span.stop, stop), span.reason)
            for span in self.unreliable
            if span.start < stop and span.stop > start
        ]
        return make_report(spans, self.repaired, self.jitter, self.origin)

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
        lines = ["ok" if self.ok else f"not ok: {len(self._faults())} unreliable span(s)"]
        if self.repaired:
            lines[0] += f", {self.repaired} spike(s) repaired"
        if self.jitter:
            lines[0] += f", jitter {self.jitter:.3g} s"
        lines += [f"  {_show(span)}" for span in self.unreliable[:20]]
        if len(self.unreliable) > 20:
            lines.append(f"  and {len(self.unreliable) - 20} more")
        return "\n".join(lines)


def _show(span: Span) -> str:
    return f"{span.start:.9g} to {span.stop:.9g} s: {span.reason}"


def extended(
    known: tuple[Finding, ...], fresh: Iterable[Finding], slack: float, limit: int | None = None
) -> tuple[Finding, ...]:
    """Append findings, joining like neighbours within `slack` seconds.

    At `limit`, the closest half of the neighbours are joined too, so every fault stays covered.
    """
    spans = list(known)
    for finding in fresh:
        if spans and spans[-1][2] == _LOST_EDGE:
            break
        if finding[2] == _LOST_EDGE:
            finding = (finding[0], math.inf, *finding[2:])
        if spans and spans[-1][2] == finding[2] and finding[0] <= spans[-1][1] + slack:
            spans[-1] = (spans[-1][0], max(spans[-1][1], finding[1]), *spans[-1][2:])
            continue
        if limit is not None and len(spans) >= limit:
            spans = _thinned(spans)
        spans.append(finding)
    return tuple(spans)


def _thinned(spans: list[Finding]) -> list[Finding]:
    # The first stays by itself, since it may be the record's start.
    closest = sorted(range(2, len(spans)), key=lambda i: spans[i][0] - spans[i - 1][1])
    joined = set(closest[: len(spans) // 2])
    kept: list[Finding] = []
    for i, span in enumerate(spans):
        if i in joined:
            kept[-1] = (kept[-1][0], span[1], *kept[-1][2:])
        else:
            kept.append(span)
    return kept


class Record(NamedTuple):
    """What tells a record's ends from its faults. Times are those of the findings."""

    first: float  # its first spike
    last: float | None  # its last, once it has ended
    edge: float  # how far in an end may show
    slack: float  # findings this close are contiguous
    begin: float  # from where to where it is described
    end: float

    @classmethod
    def of(cls, plan: Plan, first: float, last: float | None) -> Record:
        """Describe as far beyond the spikes as the recording may have run without firing."""
        end = math.inf if last is None else last + plan.longest
        return cls(first, last, plan.edge, plan.edge / 8, first - plan.longest, end)


def too_few(begin: float, end: float) -> Finding:
    """Give the finding for a stretch without spikes."""
    return begin, end, _TOO_FEW, 0.0


def describe(findings: Iterable[Finding], record: Record, shift: float = 0.0) -> list[Span]:
    """Give the spans for a report, `shift` seconds later, with those at the ends named as such."""
    spans = [
        (max(begin, record.begin), min(end, record.end), reason, frequency)
        for begin, end, reason, frequency in findings
        if end > record.begin and begin < record.end
    ]
    backwards = [(-end, -begin, reason, f) for begin, end, reason, f in reversed(spans)]
    head, reached = _at_end(spans, record.first, record)
    tail, back_to = (
        (0, -math.inf) if record.last is None else _at_end(backwards, -record.last, record)
    )
    if reached < -back_to:
        if tail:
            spans[-tail:] = [(-back_to, record.end, _END, 0.0)]
        if head or not spans or spans[0][0] > record.begin:
            spans[:head] = [(record.begin, reached, _START, 0.0)]
    return [
        Span(begin + shift, end + shift, _REASONS[reason].format(frequency))
        for begin, end, reason, frequency in spans
    ]


def _at_end(spans: list[Finding], end: float, record: Record) -> tuple[int, float]:
    """Count the first spans that an end of the record explains, and give how far they reach."""
    reaches = [end]
    for begin, stop, reason, _ in spans:
        if begin > reaches[-1] + record.slack or reason in (_MISFIT, _LOST_EDGE):
            break
        if stop - end > record.edge:
            # This is a fault, and only the lack of spikes before it is the end's doing.
            count = int(len(reaches) > 1 and spans[0][2] == _TOO_FEW)
            return count, reaches[count]
        reaches.append(max(reaches[-1], stop))
    return len(reaches) - 1, reaches[-1]


def make_report(spans: list[Span], repaired: int, jitter: float, origin: Exact) -> Report:
    """Give the report with these spans."""
    return Report(not Report(unreliable=spans)._faults(), spans, repaired, jitter, origin)


def without_spikes(start: float, stop: float, origin: Exact) -> Report:
    """Give the report on a stretch that should have had spikes."""
    return make_report([Span(start, stop, _REASONS[_TOO_FEW])], 0, 0.0, origin)


def combined(reports: list[Report]) -> Report:
    """Give one report on several tracks, whose own have a common origin."""
    spans = sorted({span for report in reports for span in report.unreliable})
    repaired = sum(report.repaired for report in reports)
    return make_report(spans, repaired, max(report.jitter for report in reports), reports[0].origin)
