"""Neo's slices keep their signs, and Dask's arrays notice a changed file."""

import numpy as np
import pytest
import quantities as pq

import fasttem as ft

TONES = ft.ToneSignal([0.13, 0.37], 0.35)


@pytest.mark.parametrize("start", [20.0, 20.3, 20.6])
def test_a_sliced_asdm_keeps_its_signs(start):
    tem = ft.ASDM(1, 0.3, 2, channels=2)
    spikes = ft.encode(TONES, tem, stop=60)
    trains = ft.neo.to_spike_trains(spikes, "ms")
    cut = [train.time_slice(start * pq.s, 50 * pq.s).rescale("us") for train in trains]
    back = ft.neo.from_spike_trains(cut, tem)
    for t, signs, kept in zip(spikes.times, spikes.signs, back.signs, strict=True):
        assert np.array_equal(kept, signs[(start <= t) & (t <= 50)])


def test_trains_that_note_only_their_first_sign():
    tem = ft.ASDM(1, 0.3, 2)
    (train,) = ft.neo.to_spike_trains(ft.Spikes([[1, 2, 3]], tem, first_sign=-1))
    with pytest.raises(ValueError, match="alternate"):
        ft.neo.from_spike_trains(train[[0, 2]], tem)
    train.array_annotations.clear()
    assert ft.neo.from_spike_trains(train, tem).first_sign == (-1,)
    with pytest.warns(UserWarning, match="may be inverted"):
        ft.neo.from_spike_trains(train.time_slice(1.5 * pq.s, 3 * pq.s), tem)


def test_dask_notices_other_spikes_but_not_a_touch_or_a_later_append(tmp_path):
    path, tem = tmp_path / "a.spikes", ft.TEM(1, 0.25, 2)
    spikes = ft.encode(TONES, tem, stop=16_000)
    spikes.save(path, fmax=0.5)
    lazy = ft.dask.decode(path, 100, 300, chunks=100)
    before = lazy.compute(scheduler="synchronous")
    spikes.save(path, fmax=0.5)
    ft.Spikes([[16_001]], tem).save(path, append=True)
    assert np.array_equal(lazy.compute(scheduler="synchronous"), before)
    moved = ft.Spikes([spikes.times[0] + 1e-9], tem)
    for other, fmax in ((moved, 0.5), (spikes, 0.6)):
        other.save(path, fmax=fmax)
        with pytest.raises(ValueError, match="has changed"):
            lazy.compute(scheduler="synchronous")
        assert ft.dask.decode(path, 100, 300, chunks=100).name != lazy.name
