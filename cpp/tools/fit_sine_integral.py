"""Print cpp/src/math/trig_tables.hpp: near-minimax polynomials, fitted with mpmath."""

from collections.abc import Callable

import mpmath as mp

mp.mp.dps = 60


def auxiliary(v: mp.mpf) -> tuple[mp.mpf, mp.mpf]:
    """Give x·f(x) and x²·g(x) at x = 8/(v + 1), where Si = π/2 − f·cos − g·sin."""
    x = 8 / (v + 1)
    rest, ci = mp.pi / 2 - mp.si(x), mp.ci(x)
    return x * (ci * mp.sin(x) + rest * mp.cos(x)), x * x * (rest * mp.sin(x) - ci * mp.cos(x))


def table(name: str, what: str, f: Callable[[mp.mpf], mp.mpf], span: list[float], n: int) -> None:
    values = sorted_by_power(mp.chebyfit(f, span, n), f, span)
    print(f"\n// {what}")
    print(f"inline constexpr std::array<double, {n}> {name} = {{{', '.join(values)}}};")


def sorted_by_power(
    fit: list[mp.mpf], f: Callable[[mp.mpf], mp.mpf], span: list[float]
) -> list[str]:
    """Put the constant term first, whichever order this version of mpmath uses."""
    near_zero = f(mp.mpf(span[1]) * 1e-20)
    if abs(fit[-1] - near_zero) < abs(fit[0] - near_zero):
        fit = fit[::-1]
    return [repr(float(c)) for c in fit]


print("// Written by cpp/tools/fit_sine_integral.py. Constant terms come first.")
print("#pragma once\n\n#include <array>\n\nnamespace fasttem::tables {")
root = mp.sqrt
table("kSiNear", "Si(x)/x in x², for |x| ≤ 4.", lambda z: mp.si(root(z)) / root(z), [0, 16], 12)
table("kSiF", "x·f(x) in 8/x − 1, for x ≥ 4.", lambda v: auxiliary(v)[0], [-1, 1], 30)
table("kSiG", "x²·g(x) in 8/x − 1, for x ≥ 4.", lambda v: auxiliary(v)[1], [-1, 1], 32)
table("kSin", "sin(πr)/r in r², for |r| ≤ ½.", lambda z: mp.sinpi(root(z)) / root(z), [0, 0.25], 10)
table("kCos", "cos(πr) in r², for |r| ≤ ½.", lambda z: mp.cospi(root(z)), [0, 0.25], 10)
print("\n}  // namespace fasttem::tables")
