"""Which channel each label of a table means, and which sign each word."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal

from ..columns.arrays import natural
from ..columns.table import NUMBER

_UP = "up|on|pos|positive|plus|inc|rise|rising|high|true|p"
_DOWN = "down|dn|off|neg|negative|minus|dec|fall|falling|low|false|n"


def label_key(label: str) -> str:
    """Give what identifies a label, however a spreadsheet has rewritten it."""
    text = " ".join(unicodedata.normalize("NFKC", label).casefold().split())
    if re.fullmatch(r"\+?\d{1,18}([.,]\d{0,24})?(e[+-]\d\d)?", text):
        number = Decimal(text.replace(",", "."))
        return str(int(number)) if number == int(number) else text
    return text


def order_labels(
    name: str, keys: list[str], channels: int, alike: bool, bases: tuple[int, ...] = (0, 1)
) -> list[str | None]:
    """Give the label of each channel, or None for one that never fired.

    `alike` says that it does not matter which is which. Numbers count from one of `bases`.
    """
    shown = ", ".join(sorted(keys, key=natural)[:12])
    if len(keys) > channels:
        raise ValueError(
            f"{name} has {len(keys)} channels ({shown}), but the machine has {channels}"
        )
    if len(keys) == channels:
        return [*sorted(keys, key=natural)]
    fitting = [
        numbers
        for numbers in ([str(base + i) for i in range(channels)] for base in bases)
        if set(keys) <= set(numbers)
    ]
    if len(fitting) == 1 or (fitting and alike):
        return [key if key in keys else None for key in fitting[0]]
    if alike:
        return [*sorted(keys, key=natural), *[None] * (channels - len(keys))]
    raise ValueError(
        f"{name} has only {len(keys)} of the machine's {channels} channels ({shown}), and it is "
        "not clear which; describe only these, or keep the spikes in a spike file"
    )


def sign_of(word: str) -> int | None:
    """Give 1 or −1 for a word or a number that says so, 0 for zero, and None for any other."""
    text = word.casefold().replace("−", "-").replace(",", ".")
    if re.fullmatch(NUMBER, text):
        return (float(text) > 0) - (float(text) < 0)
    return (
        1 if re.fullmatch(rf"{_UP}|\+", text) else -1 if re.fullmatch(f"{_DOWN}|-", text) else None
    )


def pair_by_name(names: Sequence[str]) -> list[tuple[str, int | None, int | None]] | None:
    """Group names such as `ch0_up` and `ch0_dn`: give each stem, and the index of its up and down.

    None if some name does not say its direction.
    """
    pairs: dict[str, dict[int, int]] = {}
    for k, name in enumerate(names):
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()
        words = re.findall(r"[^\W\d_]+|\d+|[+-](?=\)?$)", spaced)
        marked = [i for i, word in enumerate(words) if not word.isdecimal() and sign_of(word)]
        if not marked:
            return None
        sign = sign_of(words.pop(marked[-1])) or 0
        if pairs.setdefault("_".join(words), {}).setdefault(sign, k) != k:
            return None
    return [(stem, pair.get(1), pair.get(-1)) for stem, pair in pairs.items()]
