from collections.abc import Callable, Sequence
from typing import Any, Final, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ._checks import Array

# Origin, times, tally, resolution and signs.
_Fired: TypeAlias = tuple[float, tuple[Array, ...], Any, float, Any]
_Chunk: TypeAlias = tuple[
    float, float, Sequence[Array], Sequence[tuple[int, int]], float, Sequence[NDArray[np.int8]]
]

INSTRUCTION_SET: str
COMPILER: str
EIGEN_VERSION: str
CELL_CYCLES: float
FULL_BAND_TAPS: int
HALF_BAND_TAPS: int
CURVE_TERMS: int

def sine_integral(x: Array, /) -> Array: ...

class Grid:
    def __init__(self, start: float, rate: float, /) -> None: ...
    @property
    def start(self) -> float: ...
    @property
    def rate(self) -> float: ...

class Signal:
    def values(self, t: Array, threads: int, /) -> Array: ...
    def slopes(self, t: Array, threads: int, /) -> Array: ...
    def integrals(self, a: Array, b: Array, threads: int, /) -> Array: ...
    def peak(self, grid: Grid, first: int, count: int, threads: int, /) -> float: ...

class Tones(Signal):
    def __init__(self, frequencies: Array, amplitudes: Array, phases: Array, /) -> None: ...

class Sincs(Signal):
    def __init__(self, amplitudes: Array, grid: Grid, /) -> None: ...

class Samples(Signal):
    def __init__(self, samples: Array, first: int, grid: Grid, full_band: bool) -> None: ...

class KernelSum(Signal):
    def __init__(self, a: Array, b: Array, weights: Array, omega: float, /) -> None: ...
    def matrix(self, a: Array, b: Array, threads: int, /) -> Array: ...

class Bank:
    def __init__(
        self,
        kind: str,
        columns: dict[str, list[float]],
        mixing: Array | None,
        curves: Sequence[Sequence[float]] = ...,
        distortion: tuple[float, float] = ...,
        carrier: tuple[float, str | None, bool] = ...,
    ) -> None: ...
    def alike(self) -> bool: ...
    def ideal(self) -> bool: ...
    def rates(self, x: Sequence[float], /) -> list[float]: ...
    def interval_at_rest(self) -> float: ...

class EncodeOptions:
    def __init__(
        self, *, jitter: float, noise: float, seed: int, clock: float, phase: float, max_spikes: int
    ) -> None: ...
    def check(self) -> None: ...

class StreamEncoder:
    def __init__(self, bank: Bank, rate: float, options: EncodeOptions, /) -> None: ...
    @property
    def fmax(self) -> float: ...
    def push(self, samples: Array, threads: int, /) -> list[_Fired]: ...
    def flush(self, threads: int, /) -> list[_Fired]: ...
    def state(self) -> dict[str, Any]: ...
    def restore(self, **state: Any) -> None: ...

def encode(
    signals: Sequence[Signal],
    fmax: float,
    bank: Bank,
    start: float,
    stop: float,
    options: EncodeOptions,
    threads: int,
    /,
) -> _Fired: ...
def lead_in(interval: float, /) -> int: ...
def plain_grid(fmax: float, duration: float, /) -> Grid: ...

class Solver:
    __members__: dict[str, Solver]

class Options:
    fmax: float
    tol: float
    method: Solver
    jitter: float
    noise: float
    estimate_noise: bool
    use_shifts: bool
    repair: bool
    fills_band: bool
    use_delta: bool
    merged: bool
    def with_clock(self, clock: float, /) -> Options: ...

class Reader:
    falls_silent: Final[bool]

def make_reader(bank: Bank, options: Options, /) -> Reader: ...
def make_list_reader(
    a: Array, b: Array, values: Array, sigma: Array | None, options: Options
) -> Reader: ...

REASONS: list[str]

class Span:
    begin: Final[float]
    end: Final[float]
    reason: Final[str]
    frequency: Final[float]
    jitter: Final[float]
    noise: Final[float]
    snr: Final[float]

class Report:
    ok: Final[bool]
    spans: Final[list[Span]]
    repaired: Final[int]
    drift: Final[float]
    distortion: Final[float]
    jitter: Final[float]
    noise: Final[float]
    snr: Final[float]

def is_fault(kind: str) -> bool: ...
def joint_snr(reports: Sequence[Report], /) -> float: ...

class Piecewise:
    def sample(self, rate: float, first: int, out: Array, threads: int) -> None: ...
    @property
    def blocks(self) -> list[int]: ...

class Decoded(Signal):
    def __init__(self, source: Piecewise, signal: int, /) -> None: ...

class Reconstruction:
    signal: Final[Piecewise]
    report: Final[Report]
    first: Final[float]
    last: Final[float]
    def block_start(self, block: int, /) -> float: ...
    def standard_errors(self, chunks: Sequence[_Chunk], t: Array, threads: int, /) -> Array: ...

def decode(
    reader: Reader, options: Options, chunks: Sequence[_Chunk], threads: int, /
) -> Reconstruction: ...
def decode_periodic(
    reader: Reader, options: Options, period: float, chunks: Sequence[_Chunk], threads: int, /
) -> tuple[Array, Array, float, float, Report]: ...
def find_band(
    reader: Reader, options: Options, stretches: Sequence[Sequence[_Chunk]], threads: int, /
) -> tuple[float, bool, list[tuple[float, Array, Array]]]: ...
def refuse_dense(spikes: int, span: float, /) -> None: ...
def banded_gram(
    reader: Reader, options: Options, chunks: Sequence[_Chunk], max_entries: int, threads: int, /
) -> tuple[Array, Array, list[int], Array, Callable[[Array], Piecewise]]: ...

class Layout:
    block: float
    margin: float
    skew: float
    phase: float
    run: int
    past: float
    @staticmethod
    def choose(
        reader: Reader, options: Options, rate: float, latency: float | None, skew: float | None, /
    ) -> Layout: ...

class Calibration:
    outcome: Final[str]
    # The member's name, channel, signal, value, standard error and status.
    estimates: Final[list[tuple[str, int, int, float, float, str]]]
    jitter: Final[float]
    noise: Final[float]
    residual: Final[float]
    density: Final[float]
    distortion: Final[tuple[float, float]]
    sines: Final[list[float]]
    limited: Final[bool]
    outside: Final[bool]
    drift: Final[float]
    until: Final[float]
    intervals: Final[int]
    rejected: Final[int]

def calibration_limit(bank: Bank, fmax: float, fit: Sequence[str], /) -> tuple[int, float]: ...
def calibrate(
    bank: Bank,
    chunk: _Chunk,
    fmax: float,
    fit: Sequence[str],
    signal: Callable[[Array], Array] | None,
    progress: Callable[[float], None] | None,
    clock: float,
    tones: int,
    /,
) -> Calibration: ...

class DecoderStream:
    ok: Final[bool]
    ready: Final[int]
    latency: Final[float]
    layout: Final[Layout]
    position: Final[int]
    ended: Final[bool]
    def __init__(
        self, reader: Reader, options: Options, rate: float, layout: Layout, /
    ) -> None: ...
    def copy(self) -> DecoderStream: ...
    def report_all(self) -> None: ...
    def feed(self, chunks: Sequence[_Chunk], /) -> None: ...
    def began_before(self, time: float, /) -> None: ...
    def complete_until(self, time: float, /) -> None: ...
    def finish(self) -> None: ...
    def read(self, out: Array, threads: int) -> None: ...
    def skip(self, count: int, /) -> None: ...
    def report_closed(self, threads: int, /) -> None: ...
    def report(self) -> Report: ...
    def save(self) -> dict[str, Any]: ...
    def restore(self, saved: dict[str, Any], /) -> None: ...

# Offsets and bytes, as Arrow lays out strings.
_Strings = tuple[NDArray[np.int32], NDArray[np.uint8]]
_Indices = NDArray[np.int64]

def split_rows(
    text: bytes, start: int, delimiter: str, width: int, most: int, /
) -> tuple[list[_Strings], _Indices, _Indices, _Indices, NDArray[np.bool_], _Strings, int, int]: ...
def split_words(text: bytes, width: int, most: int, /) -> tuple[list[_Strings], int]: ...
def code_labels(
    offsets: NDArray[np.int32], data: NDArray[np.uint8], /
) -> tuple[list[str], NDArray[np.int32]]: ...
def parse_decimals(
    offsets: NDArray[np.int32], data: NDArray[np.uint8], mark: str, /
) -> tuple[_Indices, Array, int]: ...

class VcdScanner:
    def __init__(self, lines: Sequence[tuple[str, int]], /) -> None: ...
    def push(self, text: bytes, last: bool, /) -> list[tuple[_Indices, Array]]: ...

class Trigger:
    def __init__(self, threshold: float, hysteresis: float, /) -> None: ...
    def push(
        self, times: Array, values: Array, advance: float, /
    ) -> tuple[Array, NDArray[np.int8], _Indices]: ...
    @property
    def runts(self) -> int: ...
