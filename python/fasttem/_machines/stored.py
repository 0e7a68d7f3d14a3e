"""A machine as JSON: in a spike file's header, and as a file for people to read and edit."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .kinds import KINDS
from .machine import Fitted, Machine

# Entries of a machine's file that are no arguments of the machine.
_REMARKS = ("units", "standard_errors", "comment", "labels", "calibration")


def machine_to_dict(tem: Machine) -> dict[str, Any]:
    """Give the kind and the fields, one value a channel. JSON has no infinity, so that is None."""
    return {"kind": tem._KIND, **_without_infinity(tem._stated_arguments()), **_calibration(tem)}


def machine_from_dict(entry: Mapping[str, Any]) -> Machine:
    """Give the machine of `machine_to_dict`. A field may also be one number, or left out."""
    return stated_machine(*stated_fields(entry), stated_calibration(entry))


def machine_to_json(
    tem: Machine, standard_errors: Mapping[str, ArrayLike] | None = None, labels: Sequence[str] = ()
) -> str:
    """Give the text of a machine's file: one field a line, and one number where all are equal.

    A field that follows from the others is left out, so that it still does when they are edited.
    So are labels that do not tell the channels apart.
    """

    def lines(entries: Mapping[str, Any], indent: str) -> str:
        return ",\n".join(f'{indent}"{name}": {json.dumps(v)}' for name, v in entries.items())

    fields = _without_infinity(tem._arguments())
    for field in tem._FIELDS:
        follows = field.default is None and not field.required
        if follows and tem._replace(**{field.name: None}) == tem:
            del fields[field.name]
        elif len(set(fields[field.name])) == 1:
            fields[field.name] = fields[field.name][0]
    if "curve" in fields and (tem.curve == tem.curve[0]).all():
        fields["curve"] = fields["curve"][0]
    units = {field.name: field.unit for field in tem._FIELDS if field.unit}
    if tem.channels > 1 and len({_folded(label) for label in labels} - {""}) == tem.channels:
        fields = {"labels": list(labels), **fields}
    fields |= {"units": units, **_calibration(tem)}
    text = lines({"kind": tem._KIND, "channels": tem.channels, **fields}, "  ")
    if standard_errors:
        errors = _without_infinity({k: np.asarray(v).tolist() for k, v in standard_errors.items()})
        text += ',\n  "standard_errors": {\n' + lines(errors, "    ") + "\n  }"
    return "{\n" + text + "\n}\n"


def machine_from_json(text: str | bytes) -> Machine:
    """Give the machine that a file describes."""
    return machine_from_dict(parsed(text))


def parsed(text: str | bytes) -> dict[str, Any]:
    """Give the entries of a machine's file."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        for name, value in pairs:
            if name in entries:
                raise ValueError(f"{name!r} is given twice; keep one")
            entries[name] = value
        return entries

    try:
        entries = json.loads(text, object_pairs_hook=unique)
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise ValueError(f"a machine's file must be JSON: {error}") from None
    if not isinstance(entries, dict):
        raise ValueError('a machine must be a JSON object, such as {"delta": 0.5, "bias": 2}')
    return entries


def stated_fields(entry: Mapping[str, Any]) -> tuple[type[Machine], dict[str, Any]]:
    """Give the kind, by default the first, and the arguments that an entry states."""
    fields = {name: value for name, value in entry.items() if name not in _REMARKS}
    name = fields.pop("kind", next(iter(KINDS)))
    spellings = {_letters(x): kind for kind in KINDS.values() for x in (kind._KIND, kind._FLAG)}
    if not isinstance(name, str) or (kind := spellings.get(_letters(name))) is None:
        raise ValueError(f"kind must be one of {', '.join(KINDS)}, not {str(name)[:40]!r}")
    # JSON has one type of number, and many programs write 2 as 2.0.
    if isinstance(count := fields.get("channels"), float) and count.is_integer():
        fields["channels"] = int(count)
    if (labels := stated_labels(entry)) and fields.setdefault("channels", len(labels)) != len(
        labels
    ):
        raise ValueError(f"there are {len(labels)} labels; give one for each of the channels")
    for field in kind._FIELDS:
        if field.default == math.inf and field.name in fields:
            value = fields[field.name]
            listed = isinstance(value, list)
            values = [math.inf if v is None else v for v in (value if listed else [value])]
            fields[field.name] = values if listed else values[0]
    return kind, fields


def stated_labels(entry: Mapping[str, Any]) -> tuple[str, ...]:
    """Give the names of the lines or columns that the channels belong to, if an entry has them."""
    stated = entry.get("labels", [])
    if not isinstance(stated, list) or any(type(x) not in (str, int, float) for x in stated):
        raise ValueError('labels must be a list of names or numbers, such as ["left", "right"]')
    labels = tuple(map(str, stated))
    if len({_folded(label) for label in labels} - {""}) < len(labels):
        raise ValueError("labels must differ, and none may be empty")
    return labels


def stated_calibration(entry: Mapping[str, Any]) -> Fitted | None:
    """Give what a calibration left uncertain, if an entry says. The values are unchecked."""
    stated = entry.get("calibration")
    if stated is not None and not (isinstance(stated, dict) and {*stated} == {*Fitted._fields}):
        raise ValueError(f"calibration must hold {', '.join(Fitted._fields)}, or be left out")
    return None if stated is None else Fitted(**stated)


def stated_machine(
    kind: type[Machine], fields: Mapping[str, Any], fitted: Fitted | None = None
) -> Machine:
    """Make a machine, with the declared defaults for the fields that are left out."""
    names = kind._keywords()
    if "channels" not in names and fields.get("channels") == 1:
        fields = {name: value for name, value in fields.items() if name != "channels"}
    for name in sorted(fields.keys() - set(names)):
        raise ValueError(
            f"{name[:40]} has no meaning for a machine of kind {kind._KIND}, which takes "
            f"{', '.join(names)}"
        )
    for field in kind._FIELDS:
        if field.required and field.name not in fields:
            raise ValueError(f"a machine of kind {kind._KIND} needs {field.name}")
    defaults = {f.name: f.default for f in kind._FIELDS if f.default is not None}
    made = kind(**{**defaults, **fields})
    return made._with_fitted(fitted) if fitted else made


def _calibration(tem: Machine) -> dict[str, Any]:
    return {"calibration": tem._fitted._asdict()} if tem._fitted else {}


def _letters(name: str) -> str:
    return "".join(filter(str.isalpha, name.casefold()))


def _folded(label: str) -> str:
    return label.strip().casefold()


def _without_infinity(fields: Mapping[str, Any]) -> dict[str, Any]:
    return {name: _finite_or_none(values) for name, values in fields.items()}


def _finite_or_none(value: Any) -> Any:
    if isinstance(value, list):
        return [_finite_or_none(item) for item in value]
    return value if isinstance(value, str) or math.isfinite(value) else None
