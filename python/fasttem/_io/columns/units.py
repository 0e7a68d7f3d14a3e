"""Units of time and of frequency, as files spell them."""

from __future__ import annotations

import re
from fractions import Fraction

UNITS = {
    "s": Fraction(1),
    "ms": Fraction(1, 10**3),
    "us": Fraction(1, 10**6),
    "ns": Fraction(1, 10**9),
    "ps": Fraction(1, 10**12),
    "fs": Fraction(1, 10**15),
    "min": Fraction(60),
    "h": Fraction(3600),
}
_SPELLINGS = {
    **{unit: unit for unit in UNITS},
    **{f"{short}sec{plural}": f"{short}s" for short in ("", *"munpf") for plural in ("", "s")},
    **{
        f"{prefix}second{plural}": f"{short}s"
        for prefix, short in zip(
            ("", "milli", "micro", "nano", "pico", "femto"), ("", *"munpf"), strict=True
        )
        for plural in ("", "s")
    },
    **{"millis": "ms", "micros": "us", "nanos": "ns"},
    **{"minute": "min", "minutes": "min", "hour": "h", "hours": "h"},
}


def split_unit(name: str) -> tuple[str, str | None]:
    """Give a column's name in lower-case words, and the unit that it ends with, if any.

    A unit in brackets that is not one of UNITS comes back as it is written.
    """
    text = re.sub("[µμΜ]", "u", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name)).casefold()
    bracket = re.search(r"[(\[{]\s*(?:in )?([^()\[\]{}]*?)\s*[)\]}]\s*$", text)
    words = re.findall(r"[^\W_]+", text[: bracket.start()] if bracket else text)
    if bracket:
        return " ".join(words), _SPELLINGS.get(bracket[1], bracket[1])
    if words and words[-1] in _SPELLINGS and (len(words) > 1 or words[0] not in ("h", "min")):
        stem = words[:-2] if words[-2:-1] == ["in"] else words[:-1]
        return " ".join(stem) or "time", _SPELLINGS[words[-1]]
    for i, word in enumerate(words[1:], 1):
        if _SPELLINGS.get(word) in ("ms", "us", "ns", "ps", "fs"):
            return " ".join(words[:i] + words[i + 1 :]), _SPELLINGS[word]
    return " ".join(words), None


def parse_rate(text: str) -> Fraction | None:
    """Read a rate such as "24 MHz" or "1.5 kHz", in Hz; None if it is not a positive one."""
    match = re.fullmatch(r"\s*([0-9]{1,15}(?:\.[0-9]{1,15})?)\s*([kMG]?)(?:Hz)?\s*", text)
    return (match and Fraction(match[1]) * 1000 ** " kMG".index(match[2] or " ")) or None
