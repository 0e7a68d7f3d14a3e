"""Dask and Neo."""

from fractions import Fraction

import neo
import numpy as np
import pytest
import soundfile
from distributed import Client, LocalCluster

import fasttem as ft
from cases import FMAX, standard


@pytest.mark.slow
def test_dask_on_two_worker_processes(cli):
    soundfile.write("in.wav", np.random.default_rng(0).uniform(-1, 1, (150_000, 2)), 48_000)
    cli("encode in.wav a.spikes")
    lazy = ft.dask.decode("a.spikes", chunks=40_000)
    assert lazy.chunks == ((40_000, 40_000, 40_000, 30_000), (2,))
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
        ) as cluster,
        Client(cluster),
    ):
        assert np.array_equal(lazy.compute(), ft.decode_file("a.spikes").samples)


@pytest.mark.parametrize("span", [(), (100.5, 3000)])
def test_dask_on_spikes_without_a_source(span, tmp_path):
    standard().spikes.save(tmp_path / "a.spikes", fmax=FMAX)
    lazy = ft.dask.decode(tmp_path / "a.spikes", *span, rate=1.7, chunks=1000)
    whole = ft.decode_file(tmp_path / "a.spikes", *span, rate=1.7).samples
    assert np.array_equal(lazy.compute(scheduler="synchronous"), whole)


@pytest.mark.filterwarnings("ignore::fasttem.ReconstructionWarning")
def test_dask_across_a_gap(tmp_path):
    path = tmp_path / "a.spikes"
    for origin in (0, 25_000):
        ft.Spikes(standard().times, standard().tem, origin).save(path, fmax=FMAX, append=True)
    lazy = ft.dask.decode(path, chunks=1000).compute(scheduler="synchronous")
    assert np.array_equal(lazy, ft.decode_file(path).samples)


def test_neo_honours_units():
    trains = [neo.SpikeTrain([1, 2.5], 9, "ms"), neo.SpikeTrain([1, 2], 9, "min")]
    spikes = ft.neo.from_spike_trains(trains, ft.TEM(1, 1, 1, 2))
    assert [t.tolist() for t in spikes.times] == [[0.001, 0.0025], [60, 120]]
    with pytest.raises(TypeError, match="units"):
        ft.Spikes(trains, spikes.tem)


def test_neo_round_trip_keeps_origin_and_signs():
    spikes = ft.Spikes([[-1, 2], []], ft.ASDM(1, 1, 1, 2), Fraction(10**12, 3), first_sign=[-1, 1])
    trains = ft.neo.to_spike_trains(spikes, "ms")
    assert trains[0].magnitude.tolist() == [-1000, 2000]
    back = ft.neo.from_spike_trains(trains, spikes.tem)
    assert (back.origin, back.first_sign, back.times[0].tolist()) == (
        spikes.origin,
        (-1, 1),
        [-1, 2],
    )
