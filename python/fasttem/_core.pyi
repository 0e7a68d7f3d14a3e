from collections.abc import Callable, Sequence
from typing import TypeAlias

from ._checks import Array

_State: TypeAlias = tuple[float, float, float, float, int]
_Chunk: TypeAlias = tuple[float, float, tuple[Array, ...], tuple[int, ...], float]
_Finding: TypeAlias = tuple[float, float, int, float]

INSTRUCTION_SET: str
COMPILER: str
EIGEN_VERSION: str
CELL_CYCLES: float
FULL_BAND_TAPS: int
HALF_BAND_TAPS: int
SPAN_CELLS: int

def sine_integral(x: Array, /) -> Array: ...

class Grid:
    def __init__(self, start: float, rate: float, /) -> None: ...
    @property
    def start(self) -> float: ...
    @property
    def rate(self) -> float: ...

class Signal:
    def values(self, t: Array, threads: int, /) -> Array: ...
    def integrals(self, a: Array, b: Array, threads: int, /) -> Array: ...
    def peak(self, grid: Grid, first: int, count: int, threads: int, /) -> float: ...

class Tones(Signal):
    def __init__(self, frequencies: Array, amplitudes: Array, phases: Array, /) -> None: ...

class Sincs(Signal):
    def __init__(self, amplitudes: Array, grid: Grid, /) -> None: ...

class Mixture(Signal):
    def __init__(self, parts: Sequence[Signal], weights: Array, /) -> None: ...

class Samples(Signal):
    def __init__(self, samples: Array, first: int, grid: Grid, full_band: bool) -> None: ...

class KernelSum(Signal):
    def __init__(self, a: Array, b: Array, weights: Array, omega: float, /) -> None: ...
    def matrix(self, a: Array, b: Array, threads: int, /) -> Array: ...

class Bank:
    def __init__(
        self, channels: Sequence[Sequence[float]], alternating: bool, mixing: Array | None, /
    ) -> None: ...

class EncodeJob:
    def __init__(
        self,
        grid: Grid,
        first: int,
        cells: int,
        *,
        enter: float = -1.0,
        leave: float = 1.0,
        origin: float = 0.0,
        quantum: float = 0.0,
        max_spikes: int,
    ) -> None: ...

def encode(
    signal: Signal, bank: Bank, job: EncodeJob, state: Sequence[_State], threads: int, /
) -> tuple[list[Array], list[_State]]: ...

class Options:
    def __init__(
        self,
        *,
        fmax: float,
        tol: float,
        jitter: float,
        estimate_jitter: bool,
        repair: bool,
        merged: bool,
        use_shifts: bool,
        use_delta: bool,
    ) -> None: ...

class Plan:
    @staticmethod
    def banded(bank: Bank, options: Options, budget: float, /) -> Plan: ...
    @staticmethod
    def dense(bank: Bank, options: Options, begin: float, end: float, /) -> Plan: ...
    @staticmethod
    def least_budget(bank: Bank, options: Options, /) -> float: ...
    @property
    def block(self) -> float: ...
    @property
    def margin(self) -> float: ...
    @property
    def longest(self) -> float: ...
    @property
    def edge(self) -> float: ...
    def block_of(self, t: float, /) -> int: ...
    def block_start(self, block: int, /) -> float: ...
    def first_sample(self, block: int, rate: float, /) -> int: ...

class Piecewise:
    def sample(self, rate: float, first: int, out: Array, threads: int) -> None: ...
    @property
    def blocks(self) -> list[int]: ...

class Decoded(Signal):
    def __init__(self, source: Piecewise, signal: int, /) -> None: ...

def decode(
    plan: Plan, chunks: Sequence[_Chunk], first: int, end: int, threads: int, /
) -> tuple[Piecewise, list[_Finding], int, list[float]]: ...
def banded_gram(
    plan: Plan,
    chunks: Sequence[_Chunk],
    centre: float,
    reach: float,
    max_entries: int,
    threads: int,
    /,
) -> tuple[Array, Array, list[int], Array, Callable[[Array], Piecewise]]: ...
