"""Every machine goes through a spike file and through Neo, in any range, with signs and level."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
import quantities as pq

import fasttem as ft
from fasttem._io.spikefile import parts

FIXTURES = Path(__file__).parent / "fixtures"
SIGNAL = ft.ToneSignal([0.011, 0.13, 0.37], [0.5, 0.2, 0.15])
MACHINES = [
    ft.TEM(1, 0.5, 2, channels=2, delay=[0, 0.7], tau=50),
    ft.ASDM(1, 0.3, 2, channels=2, delay=[0.4, 0]),
    ft.DeltaModulator(1 / 16, [0.85, 0.87], down=0.05, delay=[0, 0.3]),
    ft.BipolarTEM(1, 0.02, channels=2),
]
each_machine = pytest.mark.parametrize("tem", MACHINES, ids=lambda tem: type(tem).__name__)


def assert_same(found, spikes, start=-np.inf, stop=np.inf):
    assert found.tem == spikes.tem
    for i, t in enumerate(spikes.times):
        kept = (start <= t) & (t < stop)
        assert np.array_equal(found.times[i] + float(found.origin - spikes.origin), t[kept])
        assert spikes.signs is None or np.array_equal(found.signs[i], spikes.signs[i][kept])


@each_machine
def test_a_file_and_its_ranges_keep_machine_signs_and_level(tem, tmp_path, monkeypatch):
    monkeypatch.setattr(parts, "BATCH_SPIKES", 200)
    spikes, path = ft.encode(SIGNAL, tem, stop=500), tmp_path / "a.spikes"
    spikes.save(path)
    assert_same(ft.load(path), spikes)
    later = ft.load(path, start=130.3, stop=470)
    assert_same(later, spikes, 130.3, 470)
    t = np.linspace(250, 350, 99)
    assert np.abs(ft.decode(later, 0.4)(t) - SIGNAL(t)).max() < 1e-6
    table = pa.ipc.open_stream(path.read_bytes()).read_all()
    assert ("sign" in table.column_names) == (spikes.signs is not None)
    if spikes.signs is not None:
        rows = np.asarray(table["channel"]) == 1
        assert np.array_equal(np.asarray(table["sign"])[rows], spikes.signs[1])


@each_machine
def test_the_chunks_of_a_stream_can_be_appended(tem, tmp_path):
    encoder, path = ft.StreamEncoder(tem, 1), tmp_path / "a.spikes"
    samples = SIGNAL(np.arange(900.0))
    chunks = [*map(encoder.push, np.split(samples, 18)), encoder.flush()]
    for chunk in chunks:
        chunk.save(path, append=True)
    with pytest.raises(ValueError, match="only later spikes"):
        chunks[-1].save(path, append=True)
    loaded = ft.load(path)
    for i, times in enumerate(loaded.times):
        pushed = [chunk.times[i] + float(chunk.origin - loaded.origin) for chunk in chunks]
        assert np.array_equal(times, np.concatenate(pushed))
        if loaded.signs is not None:
            assert np.array_equal(loaded.signs[i], np.concatenate([c.signs[i] for c in chunks]))
    for chunk in [chunk for chunk in chunks if all(map(len, chunk.times))]:
        # A range that ends among the overlap of two batches has the spikes of both.
        stop = chunk.origin + max(t[-1] for t in chunk.times) - 1e-3
        assert len(ft.load(path, stop=stop)) == sum(
            (t < stop - loaded.origin).sum() for t in loaded.times
        )


@pytest.mark.filterwarnings("ignore::fasttem.ReconstructionWarning")
def test_a_delta_modulator_keeps_its_level_over_appends_and_in_silence(tmp_path):
    tem, path = ft.DeltaModulator(0.25, 1, down=0.125), tmp_path / "a.spikes"
    for origin, signs in ((0, [1, 1, 1, -1]), (10**5, [1, -1, -1]), (2 * 10**5, [1])):
        spikes = ft.Spikes([np.arange(1.0, len(signs) + 1)], tem, origin, signs=[signs])
        spikes.save(path, fmax=0.5, append=True)
    for start in (50_000, 150_000):
        # Both stretches rest at 1 + 5/8, between thresholds 1/8 below and 1/4 above.
        samples = ft.decode_file(path, start, start + 50).samples
        assert len(samples) == 50
        assert (np.abs(samples - (1.625 + 0.0625)) <= 0.1875).all()


@pytest.mark.parametrize("tem", MACHINES[2:], ids=lambda tem: type(tem).__name__)
def test_a_neo_slice_keeps_signs_and_level(tem):
    spikes = ft.encode(SIGNAL, tem, stop=500)
    trains = [
        train.time_slice(130.3 * pq.s, 470 * pq.s) for train in ft.neo.to_spike_trains(spikes)
    ]
    later = ft.neo.from_spike_trains(trains, tem)
    assert_same(later, spikes, 130.3, 470)
    t = np.linspace(250, 350, 99)
    assert np.abs(ft.decode(later, 0.4)(t) - SIGNAL(t)).max() < 1e-6
    trains[0].array_annotations.clear()
    with pytest.raises(ValueError, match="fasttem_sign"):
        ft.neo.from_spike_trains(trains, tem)


def test_version_2_opens_whole():
    recording = ft.decode_file(FIXTURES / "v2.spikes")
    n = np.arange(100)
    assert recording.rate == 8000
    assert np.array_equal(np.rint(recording.samples * 32768), np.c_[300 * n, n**2 - 5000])
    events = ft.load(FIXTURES / "v2_signs.spikes")
    assert events.tem == ft.DeltaModulator([0.5, 0.25], [1, -1], down=0.125, delay=[0, 1e-3])
    assert (events.origin, events.clock) == (1_766_000_000, 10**9)
    assert np.rint(events.times[1] * 1e9).tolist() == [5, 999_999_999, 3_000_000_001]
    assert [s.tolist() for s in events.signs] == [[1, 1, -1, 1], [-1, 1, -1]]
    later = ft.load(FIXTURES / "v2_signs.spikes", start=1_766_000_002)
    assert later._parts[0].tally == ((2, 1), (1, 1))
