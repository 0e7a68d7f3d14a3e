"""The kinds of machine, one module each, and their form as JSON."""

from __future__ import annotations

from .asdm import ASDM
from .kinds import KINDS, checked_machine
from .machine import Field, Fitted, Machine, Setting, Signs, _restore_machine
from .pulse_rate import PulseRate
from .stored import machine_from_dict, machine_from_json, machine_to_dict, machine_to_json
from .tem import TEM

# Stored pickles name TEM, ASDM and _restore_machine in this module.
__all__ = [
    "ASDM",
    "KINDS",
    "TEM",
    "Field",
    "Fitted",
    "Machine",
    "PulseRate",
    "Setting",
    "Signs",
    "_restore_machine",
    "checked_machine",
    "machine_from_dict",
    "machine_from_json",
    "machine_to_dict",
    "machine_to_json",
]
