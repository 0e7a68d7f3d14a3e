"""Conversion of arguments, with errors that name the argument, its value and the remedy."""

from __future__ import annotations

import math
import numbers
import os
import reprlib
from collections import deque
from decimal import Decimal
from fractions import Fraction
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._limits import MAX_MAGNITUDE, MAX_THREADS, MIN_MAGNITUDE

Array: TypeAlias = NDArray[np.float64]
Exact: TypeAlias = int | Fraction
ExactLike: TypeAlias = int | float | Fraction | Decimal
_T = TypeVar("_T")
_A = TypeVar("_A", bound=NDArray[Any])

# By these the arrays of quantities and Pint, Astropy, unyt and Brian2 are known.
_MARKS_OF_UNITS = ("dimensionality", "unit", "unit_quantity", "has_same_dimensions")
_MAX_DEPTH = 4


def refuse_units(name: str, value: object) -> None:
    """Refuse a quantity, whose unit NumPy would drop."""
    if any(hasattr(type(value), mark) for mark in _MARKS_OF_UNITS):
        raise TypeError(f"{name} carries units; pass plain numbers, in seconds and Hz")


def plain(name: str, value: _T, depth: int = 0) -> _T:
    """Give `value` unless it, or anything listed in it, has a unit or masked entries."""
    if type(value) in (int, float):
        return value
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; drop or fill them first")
    refuse_units(name, value)
    items: Any = value.ravel() if isinstance(value, np.ndarray) and value.dtype == object else value
    listed = isinstance(items, list | tuple | deque) or items is not value
    if listed and depth < _MAX_DEPTH and not set(map(type, items)) <= {int, float, np.float64}:
        for item in items:
            plain(name, item, depth + 1)
    return value


def real_array(name: str, value: ArrayLike, *, copy: bool = False) -> Array:
    """Give `value` as a contiguous float64 array of the same shape."""
    plain(name, value)
    try:
        array = np.asarray(value)
        if array.dtype.kind in "iuf" or (
            array.dtype.kind == "O"
            and all(isinstance(item, numbers.Real | Decimal) for item in array.flat)
        ):
            return array.astype(np.float64, order="C", copy=copy, subok=False)
    except (ValueError, OverflowError):
        pass
    raise TypeError(f"{name} must be real numbers in a regular array, not {reprlib.repr(value)}")


def finite_array(name: str, value: ArrayLike, *, copy: bool = False) -> Array:
    """As `real_array`, and free of NaN, infinity and values whose squares would overflow."""
    array = real_array(name, value, copy=copy)
    if array.size and not -MAX_MAGNITUDE <= array.min() <= array.max() <= MAX_MAGNITUDE:
        index = int(np.argmin(np.abs(array) <= MAX_MAGNITUDE))
        where = f" at index {index}" if array.ndim else ""
        raise ValueError(
            f"{name} must be finite (no NaN or infinity, within ±{MAX_MAGNITUDE:g}), "
            f"but is {array.flat[index]}{where}"
        )
    return array


def vector(name: str, value: ArrayLike) -> Array:
    """Give a read-only copy of a finite, one-dimensional, non-empty array."""
    array = np.atleast_1d(finite_array(name, value, copy=True))
    if array.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, but has shape {array.shape}")
    if not array.size:
        raise ValueError(f"{name} is empty; give at least one value")
    return frozen(array)


def frozen(array: _A) -> _A:
    """Mark an array that we own as read-only."""
    array.flags.writeable = False
    return array


def number(name: str, value: object) -> float:
    """Give one finite real number."""
    array = finite_array(name, value)  # type: ignore[arg-type]
    if array.ndim:
        raise TypeError(f"{name} must be one number, not {reprlib.repr(value)}")
    return float(array)


def positive(name: str, value: object) -> float:
    """Give one finite number above zero."""
    result = number(name, value)
    if result < MIN_MAGNITUDE:
        least = f" (at least {MIN_MAGNITUDE:g})" if result > 0 else ""
        raise ValueError(f"{name} must be positive{least}, not {result:g}")
    return result


def non_negative(name: str, value: object) -> float:
    """Give one finite number, zero or above."""
    result = number(name, value)
    if result < 0:
        raise ValueError(f"{name} must be zero or positive, not {result:g}")
    return result


def integer(name: str, value: object, least: int, most: int) -> int:
    """Give a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {reprlib.repr(value)}")
    if not least <= int(value) <= most:
        raise ValueError(f"{name} must be from {least} to {most}, not {value}")
    return int(value)


def flag(name: str, value: object) -> bool:
    """Give a truth value, and refuse what is only truthy, such as "no"."""
    if not isinstance(value, int | np.bool_):
        raise TypeError(f"{name} must be True or False, not {reprlib.repr(value)}")
    return bool(value)


def exact(name: str, value: object) -> Exact:
    """Give a time or a rate without rounding it: an int if it is whole, else a Fraction."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real | Decimal):
        raise TypeError(f"{name} must be an int, a Fraction or a float, not {reprlib.repr(value)}")
    if value != value or not abs(value) <= MAX_MAGNITUDE:  # type: ignore[operator]
        raise ValueError(f"{name} must be finite, not {reprlib.repr(value)}")
    if isinstance(value, numbers.Integral):
        return int(value)
    ratio = Fraction(value if isinstance(value, Fraction | Decimal) else float(value))
    return int(ratio) if ratio.denominator == 1 else ratio


def split(value: Exact) -> tuple[float, float]:
    """Give two floats whose sum is `value` to 32 digits."""
    high = float(value)
    return high, 0.0 if high == value else float(value - Fraction(high))


def thread_count(threads: int | None) -> int:
    """Give the number of threads to use: by default, every core that this process may run on."""
    if threads is not None:
        return integer("threads", threads, 1, MAX_THREADS)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def power_of_two_below(value: float) -> float:
    """Give the largest power of two that is at most `value`."""
    return math.ldexp(0.5, math.frexp(value)[1])
