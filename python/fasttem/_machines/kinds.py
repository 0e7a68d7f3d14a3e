"""The list of kinds."""

from __future__ import annotations

from .asdm import ASDM
from .bipolar_tem import BipolarTEM
from .delta_modulator import DeltaModulator
from .machine import Machine
from .pulse_rate import PulseRate
from .pwm import PWM
from .tem import TEM

# By the name that files and the core use. The first is that of a file that names none.
KINDS: dict[str, type[Machine]] = {
    kind._KIND: kind for kind in (TEM, ASDM, DeltaModulator, BipolarTEM, PulseRate, PWM)
}


def checked_machine(tem: object) -> Machine:
    """Give `tem` if it is a machine."""
    if not isinstance(tem, Machine):
        raise TypeError(f"tem must be a machine ({', '.join(KINDS)}), not {type(tem).__name__}")
    return tem
