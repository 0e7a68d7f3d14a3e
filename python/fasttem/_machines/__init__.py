"""The kinds of machine, one module each, and their form as JSON.

A kind is one C++ file and one Python module. Encoders, streams, files, flags and plots work from
what these declare, and nothing else tests a machine's kind. `BipolarTEM` is the shortest example.

1. In `cpp/src/machines`, define a `Kind` (see `bank.hpp`) with three functions. `course` takes a
   channel's parameters and its count of earlier spikes, and gives where it restarts, its bias, and
   the thresholds for +1 and −1. The serial encoder follows that, with any leak, refractory period
   and noise. `rate` gives the spikes per second on a given input, by which a flood is refused.
   `reader` gives a `BankReader`, whose `measure` turns the spikes of a window into rows of
   `Measurements`. It is called once per block, with the delays already taken off.
2. In `python/fasttem/_machines`, derive a class from `Machine`, or from `Integrator` if it has κ
   and δ. Declare its name, flag, fields, kind of signs, the options that it refuses, and whether a
   fault lasts. Write its constructor and `for_signal`. `_columns` maps the fields to the core's
   `Channel`, and `_trace` gives the value that plots show; `Integrator` has both. A parameter that
   is not one number a channel, such as `curve`, is a `Setting`.
3. Name it in three lists: `find_kind` in `cpp/src/machines/bank.cpp`, `KINDS` in
   `_machines/kinds.py`, and the public names in `python/fasttem/__init__.py`.

`DeltaModulator` and `BipolarTEM` each touch these five files, apart from tests and docs. A
parameter that no kind has yet also needs a member of `Channel`, named in `Bank::alike` and in
`make_bank` of `cpp/bindings/encoder.cpp`.
"""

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
