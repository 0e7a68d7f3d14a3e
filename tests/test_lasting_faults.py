"""A range after a lost edge or event is not ok, where the spikes that were read show the fault."""

import math

import numpy as np
import pytest

import fasttem as ft
from cases import all_kinds
from fasttem._io.export import open_spike_sink
from fasttem._io.header import Header
from fasttem._io.spikefile import parts

X = ft.ToneSignal([0.037, 0.14, 0.31], 0.25)
# By the kind that a lost spike gives.
MACHINES = {
    "lost_edge": ft.ASDM(1, 0.5, 2),
    "lost_event": ft.DeltaModulator(0.02, 0.01 + float(X(0))),
}
each_kind = pytest.mark.parametrize("kind", MACHINES)


def fired(kind, stop, lost=None, **flaws):
    """A machine's spikes, without the first after the time `lost`."""
    spikes = ft.encode(X, MACHINES[kind], 0, stop, **flaws)
    if lost is None:
        return spikes
    at = np.searchsorted(spikes.times[0], lost)
    signs = [np.delete(spikes.signs[0], at)] if kind == "lost_event" else None
    return ft.Spikes([np.delete(spikes.times[0], at)], spikes.tem, signs=signs)


def assert_spoilt(kind, path, start, stop, **options):
    with pytest.warns(ft.ReconstructionWarning):
        report = ft.decode_file(path, start, stop, **options).report
    assert (report.ok, all_kinds(report)) == (False, [kind])
    assert report._moved_to(0).unreliable[0][:2] == pytest.approx((start, stop))
    assert math.isnan(report.snr)


@pytest.fixture(autouse=True)
def _in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@each_kind
@pytest.mark.parametrize("start", [500, 2500, 5500])
def test_a_range_after_the_fault(kind, start):
    fired(kind, 6000, 264).save("a.spikes", fmax=0.5)
    assert_spoilt(kind, "a.spikes", start, start + 400)


@each_kind
def test_a_range_before_the_fault_or_around_it(kind):
    fired(kind, 3000, 1500).save("a.spikes", fmax=0.5)
    assert ft.decode_file("a.spikes", 500, 1400).report.unreliable == []
    with pytest.warns(ft.ReconstructionWarning):
        (span,) = ft.decode_file("a.spikes", 1000, 2000).report._moved_to(0).unreliable
    assert span.kind == kind
    assert 1400 < span.start < 1501 < 2000 == span.stop


@pytest.mark.parametrize("options", [{"latency": 600}, {"latency": 40}, {"rate": 7.3}], ids=str)
def test_under_other_options(options):
    fired("lost_edge", 1200, 264).save("a.spikes", fmax=0.5)
    assert_spoilt("lost_edge", "a.spikes", 800, 900, **options)


@each_kind
def test_the_command_and_dask(kind, cli):
    fired(kind, 1200, 264).save("a.spikes", fmax=0.5)
    assert "decode the rest by itself" in cli("decode a.spikes a.csv --start 500 --strict", 3)
    with pytest.warns(ft.ReconstructionWarning, match="decode the rest by itself"):
        ft.dask.decode("a.spikes", 500, 900, chunks=200)[200:].compute(scheduler="synchronous")


def test_a_table_is_searched_from_its_start_and_a_spike_file_only_nearby(monkeypatch):
    monkeypatch.setattr("fasttem._io.tables.imported._WINDOW", 2**12)
    monkeypatch.setattr(parts, "BATCH_SPIKES", 2**12)
    spikes = fired("lost_edge", 14_000, 264)
    spikes.save("a.parquet", fmax=0.5)
    assert_spoilt("lost_edge", "a.parquet", 13_000, 13_400)
    spikes.save("a.spikes", fmax=0.5)
    assert_spoilt("lost_edge", "a.spikes", 6500, 6900)
    # The limit that docs/ranges.md states.
    far = ft.decode_file("a.spikes", 13_000, 13_400)
    assert far.report.ok
    assert far.samples == pytest.approx(-X(np.arange(13_000, 13_400)), abs=1e-6)


def test_a_sound_track_keeps_its_snr():
    tracks = [fired("lost_edge", 1200), fired("lost_edge", 1200, 264)]
    with open_spike_sink("two.spikes", Header((tracks[0].tem,) * 2, 0.5)) as sink:
        for track, spikes in enumerate(tracks):
            sink.write(track, next(spikes._stated_parts()))
    tracks[0].save("one.spikes", fmax=0.5)
    with pytest.warns(ft.ReconstructionWarning):
        report = ft.decode_file("two.spikes", 500, 900).report
    assert all_kinds(report) == ["lost_edge"]
    assert report.snr == ft.decode_file("one.spikes", 500, 900).report.snr


@each_kind
@pytest.mark.parametrize("flaws", [{}, {"clock": 10**5}], ids=["exact", "clocked"])
def test_a_sound_record_stays_ok_wherever_the_reading_begins(kind, flaws, monkeypatch):
    monkeypatch.setattr(parts, "BATCH_SPIKES", 2**12)
    fired(kind, 10_000, **flaws).save("a.spikes", fmax=0.5)
    for start in (100, 7000, 9700):
        assert ft.decode_file("a.spikes", start, start + 200).report.unreliable == []


def test_a_fault_that_does_not_last_leaves_a_later_range_ok():
    spikes = fired("lost_edge", 1200)
    ft.Spikes([spikes.times[0][600:]], spikes.tem).save("late.spikes", fmax=0.5)
    assert ft.decode_file("late.spikes", 500, 900).report.unreliable == []
    bank = ft.TEM(1, 0.4, 2)
    times = ft.encode(X, bank, 0, 1200).times[0]
    ft.Spikes([np.delete(times, 600)], bank).save("a.spikes", fmax=0.5)
    assert ft.decode_file("a.spikes", 500, 900).report.unreliable == []
