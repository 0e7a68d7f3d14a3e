"""The published decoders: dense matrices, and iteration or a pseudo-inverse."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any

import numpy as np

from .. import _checks as check
from .. import _core
from .._checks import Array, Exact
from .._codec.chunks import refuse_too_few
from .._signals import NativeSignal
from .._spikes import Spikes, checked_spikes

_MAX_ITERATIONS = 10**7


class Estimate(NativeSignal):
    """A published decoder's result: a weighted sum of low-pass kernels, and a signal.

    `residuals[l]` is `‖q − H·weights‖` after iteration l, each entry over the root of its
    interval's length; a closed form has one. Times count from the spikes' origin.

    Examples
    --------
    >>> import fasttem as ft
    >>> x = ft.ToneSignal([0.1], 0.5)
    >>> spikes = ft.encode(x, ft.TEM(1, 0.5, 2), stop=40)
    >>> ft.reference.pocs(spikes, 0.5, iterations=10).residuals.shape
    (11,)
    """

    def __init__(
        self, a: Array, b: Array, weights: Array, residuals: Array, fmax: float, origin: Exact
    ) -> None:
        kernels = _core.KernelSum(a, b, weights, 2 * np.pi * fmax)
        super().__init__(kernels, fmax, (float(a.min()), float(b.max())), origin)
        self._arguments = a, b, weights, residuals, fmax, origin
        self.residuals = residuals

    def __reduce__(self) -> tuple[Any, ...]:
        return Estimate, self._arguments

    def __repr__(self) -> str:
        return f"<Estimate: up to {self.fmax:g} Hz, residual {self.residuals[-1]:.3g}>"


def closed_form(spikes: Spikes, fmax: float, rcond: float = 1e-12) -> Estimate:
    """Give the paper's M-channel closed form, `G̃(H̃⁺q̃)`.

    Parameters
    ----------
    spikes : Spikes
        Of an ideal `TEM` without mixing.
    fmax : float
        The signal's highest frequency, in Hz.
    rcond : float
        The pseudo-inverse cuts singular values below this share of the largest.

    Returns
    -------
    Estimate
        The signal, with the residuals.

    Examples
    --------
    >>> import fasttem as ft
    >>> x = ft.ToneSignal([0.1], 0.5)
    >>> spikes = ft.encode(x, ft.TEM(1, 0.5, 2), stop=40)
    >>> print(f"{ft.reference.closed_form(spikes, 0.5)(20.0):.4f}")
    0.5000
    """
    return _System(spikes, fmax, "closed_form", points=False).invert(
        check.non_negative("rcond", rcond)
    )


def pocs(spikes: Spikes, fmax: float, iterations: int = 1000) -> Estimate:
    """Give `x_l` of projection onto convex sets; for M channels, of averaged projections.

    Parameters
    ----------
    spikes : Spikes
        Of an ideal `TEM` without mixing.
    fmax : float
        The signal's highest frequency, in Hz.
    iterations : int
        The paper's l.

    Returns
    -------
    Estimate
        The signal, with the residuals.

    Examples
    --------
    >>> import fasttem as ft
    >>> x = ft.ToneSignal([0.1], 0.5)
    >>> spikes = ft.encode(x, ft.TEM(1, 0.5, 2), stop=40)
    >>> print(f"{ft.reference.pocs(spikes, 0.5)(20.0):.2f}")
    0.50
    """
    return _System(spikes, fmax, "pocs", points=False).iterate(iterations)


def lazar_toth(
    spikes: Spikes, fmax: float, iterations: int | None = None, *, rcond: float = 1e-12
) -> Estimate:
    """Give Lazar and Tóth's `x_l`, or with no `iterations` their closed form `G(H⁺q)`.

    Its kernels are sincs at the intervals' midpoints. Several channels are averaged.

    Parameters
    ----------
    spikes : Spikes
        Of an ideal `TEM` without mixing.
    fmax : float
        The signal's highest frequency, in Hz.
    iterations : int, optional
        Their l.
    rcond : float
        The pseudo-inverse cuts singular values below this share of the largest.

    Returns
    -------
    Estimate
        The signal, with the residuals.

    Examples
    --------
    >>> import fasttem as ft
    >>> x = ft.ToneSignal([0.1], 0.5)
    >>> spikes = ft.encode(x, ft.TEM(1, 0.5, 2), stop=40)
    >>> print(f"{ft.reference.lazar_toth(spikes, 0.5)(20.0):.4f}")
    0.5000
    """
    system = _System(spikes, fmax, "lazar_toth", points=True)
    if iterations is None:
        return system.invert(check.non_negative("rcond", rcond))
    return system.iterate(iterations)


class _System:
    """The measurements q, and the matrix of each kernel's integral over each interval."""

    def __init__(self, spikes: Spikes, fmax: float, name: str, points: bool) -> None:
        tem = checked_spikes(spikes).tem
        self._fmax = check.positive("fmax", fmax)
        if not tem._is_ideal() or tem.mixing is not None or tem.curve.size:
            raise ValueError(
                f"{name} has no meaning for this machine: the paper's is an ideal TEM without "
                "mixing or a curve; use decode"
            )
        refuse_too_few(spikes)
        _core.refuse_dense(len(spikes), 0)
        times = [t - delay for t, delay in zip(spikes.times, tem.delay, strict=True)]
        a, b = np.concatenate([t[:-1] for t in times]), np.concatenate([t[1:] for t in times])
        _core.refuse_dense(len(spikes), float(b.max() - a.min()) * 2 * fmax)
        channel = np.repeat(np.arange(tem.channels), [len(t[1:]) for t in times])
        self._q = (2 * tem.kappa * tem.delta)[channel] - tem.bias[channel] * (b - a)
        self._scale = 1 / np.sqrt(b - a)
        self._kernels = ((a + b) / 2,) * 2 if points else (a, b)
        kernels = _core.KernelSum(self._kernels[0], self._kernels[1], self._q, 2 * np.pi * fmax)
        self._matrix = kernels.matrix(a, b, check.thread_count(None))
        self._channels = len(set(channel.tolist()))
        self._origin = spikes.origin

    def invert(self, rcond: float) -> Estimate:
        weights = _interruptibly(
            lambda: np.linalg.pinv(self._matrix, rcond) @ self._q, len(self._q)
        )
        return self._estimate(weights, [self._size(self._q - self._matrix @ weights)])

    def iterate(self, iterations: int) -> Estimate:
        weights, left = np.zeros(len(self._q)), self._q
        sizes = []
        for _ in range(check.integer("iterations", iterations, 0, _MAX_ITERATIONS) + 1):
            weights = weights + left / self._channels
            left = self._q - self._matrix @ weights
            sizes.append(self._size(left))
            if not sizes[-1] < 1e50 * (sizes[0] + 1e-50):
                raise ValueError(
                    "the iteration diverges: these spikes are too far apart for "
                    f"fmax={self._fmax:g}; use a closed form"
                )
        return self._estimate(weights, sizes)

    def _size(self, residual: Array) -> float:
        return float(np.linalg.norm(residual * self._scale))

    def _estimate(self, weights: Array, sizes: list[float]) -> Estimate:
        a, b = self._kernels
        return Estimate(a, b, weights, np.array(sizes), self._fmax, self._origin)


def _interruptibly(job: Callable[[], Array], size: int) -> Array:
    """LAPACK does not heed Ctrl-C, so wait here while another thread does a large job."""
    if size < 1000:
        return job()
    result: Future[Array] = Future()

    def run() -> None:
        try:
            result.set_result(job())
        except Exception as error:
            result.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    while not wait([result], 0.1).done:
        pass
    return result.result()
