"""What fasttem is measured against, and how. The machine may be noisy, so jobs run in turns."""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import finufft
import numpy as np
from scipy.special import sici

import fasttem as ft
from cases import periodic

PERIOD = 4096


def seconds(job):
    began = time.perf_counter()
    job()
    return time.perf_counter() - began


def ratio(job, yardstick, rounds=9):
    """The median of one job's time over the other's."""
    job()
    return float(np.median([seconds(job) / seconds(yardstick) for _ in range(rounds)]))


def note_two_threads(note, name, job):
    """Note the speed-up of job(threads), beside what the machine gives two separate jobs."""
    with ThreadPoolExecutor(2) as pool:
        jobs = [lambda: job(1), lambda: job(2), lambda: list(pool.map(job, (1, 1)))]
        one, two, both = np.transpose([[seconds(j) for j in jobs] for _ in range(25)])
    note(f"{name}: speed-up on two threads", np.median(one / two), at_least=1.8)
    note(f"{name}: the same for two separate jobs", np.median(2 * one / both))


def nufft(points, tol):
    """One single-threaded FINUFFT of type 1, from sorted points to half as many modes."""
    # Until glibc has freed so large a block, each transform would pay for fresh pages.
    bytearray(30 << 20)
    x = np.sort(np.random.default_rng(1).uniform(-np.pi, np.pi, points))
    strengths = np.ones(points, complex)
    return lambda: finufft.nufft1d1(x, strengths, points // 2, eps=tol, nthreads=1)


@cache
def million():
    return repeated(10**6)


def repeated(count):
    """About this many spikes of the standard case."""
    case = periodic(0, PERIOD)
    starts = PERIOD * np.arange(-(-count // (2 * PERIOD)))[:, None]
    return ft.Spikes([(starts + t).ravel()[: count // 4] for t in case.times], case.tem)


def decoding(spikes, threads=1, **options):
    """The job of decoding, report included, and sampling at the Nyquist rate."""
    t = np.arange(0, spikes.times[0][-1])
    return lambda: ft.decode(spikes, 0.5, threads=threads, **options)(t)


def published(spikes, fmax, t):
    """The paper's closed form in NumPy, for equal channels: a pseudo-inverse of dense H̃."""
    ends = np.concatenate([np.c_[x[:-1], x[1:]] for x in spikes.times])
    lengths = np.diff(ends)[:, 0]
    omega, signs = 2 * np.pi * fmax, np.array([1, -1])
    lag = omega * (ends[:, None, :, None] - ends[None, :, None, :])
    matrix = -((lag * sici(lag)[0] + np.cos(lag)) @ signs @ signs) / (np.pi * omega * lengths)
    q = 2 * spikes.tem.kappa[0] * spikes.tem.delta[0] - spikes.tem.bias[0] * lengths
    weights = np.linalg.pinv(matrix, 1e-12) @ q
    return sici(omega * (t[:, None, None] - ends))[0] @ signs @ (weights / (np.pi * lengths))
