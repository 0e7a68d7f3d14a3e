"""Valid input gives a finite result, and anything else a ValueError that says why.

CI also runs these under sanitizers.
"""

import warnings
from contextlib import contextmanager, suppress

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import fasttem as ft
from cases import in_chunks, run_stream, standard

SCALES = st.sampled_from([1e-30, 1e-6, 0.01, 0.3, 1.0, 2.0, 7.0, 1e3, 1e30])
NEAR_ONE = st.floats(0.05, 20)
SEEDS = st.integers(0, 2**32)


@contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@st.composite
def machines(draw, sizes=NEAR_ONE | SCALES):
    channels = draw(st.sampled_from([1, 2, 3, 5, 40]))
    rng = np.random.default_rng(draw(SEEDS))
    delta = draw(sizes) * (rng.uniform(0.5, 2, channels) if draw(st.booleans()) else 1)
    mixing = (
        rng.normal(size=(channels, min(channels, draw(st.integers(1, 3)))))
        if draw(st.integers(0, 3)) == 0
        else None
    )
    kind = draw(st.sampled_from(["ideal", "ideal", "leaky", "sigma-delta"]))
    if kind == "sigma-delta":
        return ft.ASDM(1, delta, draw(sizes), channels, mixing=mixing)
    extra = {"tau": draw(sizes), "refractory": draw(st.just(0) | sizes)} if kind == "leaky" else {}
    return ft.TEM(1, delta, draw(st.just(0) | sizes), channels, mixing=mixing, **extra)


@st.composite
def wild_spikes(draw):
    tem = draw(machines())
    rng = np.random.default_rng(draw(SEEDS))
    count, spread, scale = (
        draw(st.integers(0, 900)),
        draw(st.sampled_from([0, 0.1, 1, 4])),
        draw(NEAR_ONE | SCALES),
    )
    steps = [
        np.exp(spread * rng.normal(size=rng.integers(count // tem.channels + 1)))
        for _ in range(tem.channels)
    ]
    start = draw(st.sampled_from([0, -50, 2040, 1e9]))
    return ft.Spikes([np.unique(start + scale * np.cumsum(s)) for s in steps], tem)


OPTIONS = st.fixed_dictionaries(
    {"tol": st.sampled_from([1e-3, 1e-6, 1e-8, 1e-10])},
    optional={
        "jitter": st.sampled_from(["auto", 1e-300, 1e-7, 0.3]),
        "noise": st.sampled_from([1e-300, 1e-6, 0.3]),
        "repair": st.booleans(),
        "use_shifts": st.booleans(),
        "use_delta": st.booleans(),
    },
)


def refusal(spikes, options):
    """The words of the error that the docs promise for these arguments, if any."""
    tem, fired = spikes.tem, np.concatenate(spikes.times)
    modulator = isinstance(tem, ft.ASDM)
    ideal = not modulator and np.isinf(tem.tau).all() and not tem.refractory.any()
    one_input = tem.mixing is None or (tem.mixing == tem.mixing[0]).all()
    alike = ideal and one_input and np.ptp(tem.delta) == 0
    if (
        (options.get("use_shifts") and not alike)
        or (options.get("repair") and modulator)
        or (options.get("use_delta") is False and not modulator)
    ):
        return "no meaning"
    if sum(max(len(t) - 1, 0) for t in spikes.times) < 4:
        return "too few spikes"
    return "too far" if np.abs(fired).max() >= 2**48 else None


@settings(max_examples=400)
@given(wild_spikes(), OPTIONS, st.sampled_from(["auto", "banded"]))
def test_any_spikes_decode(spikes, options, method):
    if words := refusal(spikes, options):
        with pytest.raises(ValueError, match=words):
            ft.decode(spikes, 0.5, method=method, **options)
        return
    with quietly():
        recovered = ft.decode(spikes, 0.5, method=method, **options)
    t = np.r_[np.concatenate(spikes.times), -1e60, 1e60, np.arange(-60, 4200, 3.3)]
    assert np.isfinite(recovered(t)).all()
    assert np.isfinite(recovered.integral(0, t[::50])).all()
    assert all(start < stop for start, stop, _ in recovered.report.unreliable)


@given(
    wild_spikes().filter(lambda spikes: max(t.max(initial=0) for t in spikes.times) < 1e5),
    st.lists(st.floats(-60, 3000), max_size=6),
    st.sampled_from([None, 3000, 200]),
)
def test_any_spikes_stream_alike_in_any_chunks(spikes, edges, latency):
    def stream(chunks):
        decoder = ft.StreamDecoder(spikes.tem, 0.5, 0.02, latency=latency)
        return run_stream(decoder, chunks), decoder.report

    with quietly():
        whole, report = stream([spikes])
        pieces, same_report = stream(in_chunks(spikes, sorted(edges)))
    last = max(t.max(initial=-1) for t in spikes.times)
    assert len(whole) == max(np.floor(last * 0.02) + 1, 0)
    assert np.isfinite(whole).all()
    assert np.array_equal(pieces, whole)
    assert same_report == report


@given(
    machines(NEAR_ONE), SEEDS, st.integers(1, 600), st.floats(-20, 600), st.floats(1e-9, 30), SCALES
)
def test_any_signal_encodes_to_rising_times(tem, seed, count, start, length, size):
    values = np.random.default_rng(seed).normal(size=count) * min(size, 7)
    kinds = [
        ft.SampledSignal(values, 0.8),
        ft.SincSignal(values, 0.5),
        ft.ToneSignal(np.abs(values[:3]), 1),
    ]
    spikes = ft.encode(
        [kinds[(seed + i) % 3] for i in range(tem.signals)], tem, start, start + length
    )
    for t in spikes.times:
        assert (np.diff(t) > 0).all()
        assert (np.abs(t - start - length / 2) <= length / 2 + 1e-9).all()


@pytest.mark.parametrize("suffix", ["spikes", "csv", "parquet", "npy"])
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(
        st.tuples(st.integers(0, 10**6), st.binary(max_size=8), st.integers(0, 8)),
        min_size=1,
        max_size=4,
    )
)
def test_any_damage_to_a_file_is_refused_or_leaves_valid_spikes(tmp_path, suffix, edits):
    spikes, path = standard(duration=10).spikes, tmp_path / f"a.{suffix}"
    if suffix == "npy":
        np.save(path, np.transpose([t[:4] for t in spikes.times]))
    else:
        spikes.save(path)
    tem = None if suffix in ("spikes", "parquet") else spikes.tem
    with quietly():
        intact = ft.load(path, tem)
    for found, times in zip(intact.times, spikes.times, strict=True):
        assert found + float(intact.origin) == pytest.approx(
            times[: 4 if suffix == "npy" else None]
        )
    data = bytearray(path.read_bytes())
    for place, new, removed in edits:
        data[place % len(data) : place % len(data) + removed] = new
    path.write_bytes(data)
    with quietly(), suppress(ValueError):
        loaded = ft.load(path, tem)
        assert all((np.diff(t) > 0).all() for t in loaded.times)
