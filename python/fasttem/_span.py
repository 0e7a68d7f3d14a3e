"""One stretch of a report: three values as a tuple, and its kind beside them."""

from __future__ import annotations

from typing import Any, NamedTuple

# Spans that were pickled before they had kinds hold only their words. The first match counts.
_KINDS_BY_OLD_WORDS = {
    "start of the record": "start",
    "end of the record": "end",
    "identical channels": "identical",
    "too few distinct": "identical",
    "too few": "too_few",
    "blind spot": "blind_spot",
    "too coarse": "coarse_times",
    "an edge was lost": "lost_edge",
    "content above": "above_band",
    "which was not stated": "unstated_noise",
    "within their stated errors": "unstated_noise",
    "decode from pairs": "wrong_threshold",
    "the machine differs": "wrong_machine",
    "fmax and period": "not_periodic",
    "more lookahead": "lookahead",
}


class _Values(NamedTuple):
    start: float
    stop: float
    reason: str


class Span(_Values):
    """A stretch that cannot be trusted, in seconds after the report's origin.

    It unpacks and compares as `(start, stop, reason)`.
    """

    def __new__(cls, start: float, stop: float, reason: str, kind: str | None = None) -> Span:
        span = super().__new__(cls, start, stop, reason)
        vars(span)["kind"] = kind
        return span

    @property
    def kind(self) -> str:
        """A short, stable name for the reason, such as "too_few"."""
        old = (kind for words, kind in _KINDS_BY_OLD_WORDS.items() if words in self.reason)
        return vars(self).get("kind") or next(old, "misfit")

    def _replace(self, **changes: Any) -> Span:
        return Span(**{**self._asdict(), "kind": self.kind, **changes})

    __replace__ = _replace

    def __reduce__(self) -> tuple[Any, ...]:
        return Span, (*self, self.kind)
