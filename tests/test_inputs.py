"""Machines and spikes: what they accept, and how they refuse the rest."""

import pickle
from fractions import Fraction

import numpy as np
import pytest

import fasttem as ft
from cases import FMAX, standard

TEM = ft.TEM(1, 1, 2)
PAIR = ft.TEM(1, 1, 2, 2)
TONE = ft.ToneSignal([0.1], [0.5])
SPIKES = ft.Spikes([np.arange(20.0)], TEM)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ft.TEM(0, 1, 1), "kappa must be positive"),
        (lambda: ft.TEM(1, -1, 1), "delta must be positive"),
        (lambda: ft.TEM(1, 1, -1), "bias"),
        (lambda: ft.TEM(1, np.nan, 1), "delta must be finite"),
        (lambda: ft.TEM(1, 1, 1, 0), "channels"),
        (lambda: ft.TEM(1, 1, 1, 10**9), "channels must be from 1 to 4096"),
        (lambda: ft.TEM([1, 1], [1, 1, 1], 1), "kappa has 2 entries for 3 channels"),
        (lambda: ft.TEM(1, 1, 1, initial=[1.1]), "initial must lie in"),
        (lambda: ft.TEM(1, 1, 1, tau=0), "tau must be positive"),
        (lambda: ft.TEM(1, 1, 1, mixing=[[1, 2], [2, 4]]), "mixing has rank 1"),
        (lambda: ft.TEM("1", 1, 1), "kappa must be real"),
        (lambda: ft.ASDM(1, 1, 1, tau=3), "no meaning"),
        (lambda: ft.Spikes([[0, np.nan, 2]], TEM), "finite.*nan at index 1"),
        (lambda: ft.Spikes([[0, 1, np.inf]], TEM), "finite.*inf"),
        (lambda: ft.Spikes([[0, 2, 1]], TEM), "not sorted"),
        (lambda: ft.Spikes([[0, 1, 1]], TEM), "repeated"),
        (lambda: ft.Spikes([[0, 1]], PAIR), "has 1 channels, but the machine has 2"),
        (lambda: ft.Spikes([0, 1], PAIR), "from_merged"),
        (lambda: ft.Spikes([[1j]], TEM), "real"),
        (lambda: ft.Spikes([[1]], TEM, first_sign=1), "no meaning"),
        (lambda: ft.Spikes.from_merged([1, 2], ft.TEM(1, [1, 2], 1)), "channels differ"),
        (lambda: ft.Spikes.from_ticks([[0.5]], TEM, 10), "whole counts"),
        (lambda: ft.Spikes.from_ticks([[1]], TEM, 0), "clock must be positive"),
        (lambda: ft.decode(ft.Spikes([[1, 2]], TEM), 1), "too few spikes"),
        (lambda: ft.decode(SPIKES, 0), "fmax must be positive"),
        (lambda: ft.decode(SPIKES, 1e30), "too far"),
        (lambda: ft.decode(SPIKES, FMAX, tol=1e-12), "tol must be from"),
        (lambda: ft.decode(SPIKES, FMAX, method="qr"), "method must be"),
        (lambda: ft.decode(SPIKES, FMAX, jitter=-1), "jitter"),
        (lambda: ft.decode(SPIKES, FMAX, threads=0), "threads"),
        (lambda: ft.decode(SPIKES, FMAX, use_delta=False), "no meaning"),
        (lambda: ft.decode([1, 2], FMAX), "must be a Spikes"),
        (lambda: ft.encode(TONE, TEM), "give stop"),
        (lambda: ft.encode(TONE, TEM, 2, 1), "stop must be after start"),
        (lambda: ft.encode(TONE, ft.TEM(1, 1e-15, 1), 0, 10), "raise delta"),
        (lambda: ft.encode(TONE, ft.TEM(1, 1e-15, 0), 0, 1000), "raise delta"),
        (lambda: ft.encode(TONE, ft.TEM(1, 1e15, 1), 0, 1e15), "over the limit"),
        (lambda: ft.encode([1, 2, 3], TEM), "SampledSignal"),
        (lambda: ft.SampledSignal([1, np.inf], 1), "samples must be finite"),
        (lambda: ft.SampledSignal([], 1), "samples is empty"),
        (lambda: ft.SampledSignal([1], -1), "rate must be positive"),
        (lambda: ft.SincSignal([[1, 2]], 1), "one-dimensional"),
        (lambda: TONE([np.nan]), "t must be finite"),
    ],
)
def test_bad_input_names_its_cause(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


def test_missing_file_is_named():
    with pytest.raises(FileNotFoundError, match="nowhere"):
        ft.load("nowhere.spikes")


def test_any_kind_of_array_works():
    samples = np.arange(-20, 20)
    frozen = samples.astype(float)
    frozen.flags.writeable = False
    forms = [samples.tolist(), samples.astype(np.int16), samples.astype(np.float32), frozen]
    forms += [np.repeat(samples, 2)[::2], samples.astype(">f8")]
    tem = ft.TEM.for_signal(0.6, 30)
    expected = ft.encode(ft.SampledSignal(samples, 1), tem).times[0]
    for form in forms:
        assert np.array_equal(ft.encode(ft.SampledSignal(form, 1), tem).times[0], expected)
        assert np.array_equal(ft.Spikes([form], tem).times[0], samples)


def test_spikes_do_not_follow_their_input():
    times = np.arange(5.0)
    spikes = ft.Spikes([times], TEM)
    times[2] = np.nan
    assert spikes.times[0][2] == 2
    assert not spikes.times[0].flags.writeable


def test_machines_are_immutable_values():
    tem = ft.TEM(1, [1, 2], 3, tau=5)
    assert pickle.loads(pickle.dumps(tem)) == tem
    assert len({tem, ft.TEM(1, [1, 2], 3, tau=5), ft.TEM(1, [1, 2], 3)}) == 2
    with pytest.raises(AttributeError, match="immutable"):
        tem.bias = 1


def test_shifts_and_initial_values_convert_both_ways():
    tem = ft.TEM.from_shifts(1, 2, 3, [0.75, 1.25, 2.0])
    assert tem.initial.tolist() == [-2, -1.25, 0]
    assert tem.shifts.tolist() == [0.75, 1.25, 2.0]


def test_theorem_1():
    # Ω < Mπ(b − c)/(2κδ)
    assert 2 * np.pi * ft.TEM(0.5, 3, 4, 6).max_frequency(1) == pytest.approx(6 * np.pi * 3 / 3)
    assert TEM.max_frequency(2.5) == 0


def test_ticks_lose_nothing_at_unix_nanoseconds():
    ticks = 1_766_000_000_123_456_789 + np.array([0, 1, 7, 10**9, 400 * 86400 * 10**9 + 3])
    spikes = ft.Spikes.from_ticks([ticks, ticks], PAIR, 10**9)
    assert spikes.origin == 1_766_000_000
    back = [
        round((part.origin + Fraction(t)) * 10**9) for part in spikes._parts for t in part.times[1]
    ]
    assert back == ticks.tolist()


def test_results_pickle():
    recovered = ft.decode(standard().spikes, FMAX)
    assert pickle.loads(pickle.dumps(recovered))(1000.5) == recovered(1000.5)
