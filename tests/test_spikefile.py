import json
import warnings
import zlib
from fractions import Fraction
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import fasttem as ft
from cases import FMAX, decibels, in_chunks, standard, trusted
from fasttem._io.opening import open_record
from fasttem._io.spikefile import parts

FIXTURES = Path(__file__).parent / "fixtures"


def same(a, b):
    times = zip(a.times, b.times, strict=True)
    return (a.tem, a.origin, a.clock, a.first_sign) == (
        b.tem,
        b.origin,
        b.clock,
        b.first_sign,
    ) and all(np.array_equal(*t) for t in times)


@pytest.fixture
def small(tmp_path, monkeypatch):
    """A file of a few small batches, and its spikes."""
    monkeypatch.setattr(parts, "BATCH_SPIKES", 8)
    spikes = standard(duration=10).spikes
    spikes.save(tmp_path / "a.spikes")
    return tmp_path / "a.spikes", spikes


@pytest.mark.parametrize(
    "spikes",
    [
        ft.Spikes(
            [[0.1, 2], [], [-1e-300]],
            ft.TEM([1, 2, 3], 1, 0, tau=[np.inf, 1, 2]),
            Fraction(10**30, 7),
        ),
        ft.Spikes([[]], ft.TEM(1, 1, 1), 5),
        ft.Spikes.from_merged([1, 2, 2, 3, 4], ft.TEM(1, 1, 1, 3)),
        ft.Spikes.from_ticks(
            [[10**18, 10**18 + 1, 2 * 10**18]], ft.ASDM(1, 1, 1), 10**9, first_sign=-1
        ),
    ],
    ids=["origin", "empty", "merged", "ticks"],
)
def test_round_trip(spikes, tmp_path):
    spikes.save(tmp_path / "a.spikes")
    assert same(ft.load(tmp_path / "a.spikes"), spikes)


def test_it_is_a_plain_arrow_stream(small):
    path, spikes = small
    table = pa.ipc.open_stream(path.read_bytes()).read_all()
    rows = np.asarray(table["channel"]) == 2
    assert table.num_rows == len(spikes)
    assert np.array_equal(
        (np.asarray(table["origin"]) + np.asarray(table["time"]))[rows], spikes.times[2]
    )


def test_version_1_opens_whole():
    recording = ft.decode_file(FIXTURES / "v1.spikes")
    n = np.arange(100)
    assert recording.rate == 8000
    assert np.array_equal(np.rint(recording.samples * 32768), np.c_[300 * n, n**2 - 5000])
    ticks = ft.load(FIXTURES / "v1_ticks.spikes")
    assert (ticks.origin, ticks.clock, ticks.first_sign) == (1_766_000_000, 10**9, (1, -1))
    assert ticks.tem == ft.ASDM(2, [0.5, 0.25], 3, mixing=[[1, 0], [1, 2]])
    assert np.rint(ticks.times[1] * 1e9).tolist() == [5, 999_999_999]


def test_a_file_cut_at_any_byte_gives_its_complete_batches(small):
    path, spikes = small
    data = path.read_bytes()
    counts = []
    for size in range(len(data) - 8):
        path.write_bytes(data[:size])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                loaded = ft.load(path)
            except ValueError as error:
                caught.append(error)
                loaded = None
        if loaded is None:
            assert not counts
            assert "cut short within its header" in str(caught[0])
            continue
        assert f"with {len(loaded)} spikes" in str(caught[0].message)
        assert all(
            np.array_equal(t, whole[: len(t)])
            for t, whole in zip(loaded.times, spikes.times, strict=True)
        )
        counts.append(len(loaded))
    assert counts == sorted(counts)
    assert (counts[0], counts[-1]) == (0, len(spikes))
    assert len(set(counts)) > 2


def test_no_flipped_bit_goes_unnoticed(small):
    path, spikes = small
    data = path.read_bytes()
    refused = 0
    for position in range(len(data)):
        flipped = bytearray(data)
        flipped[position] ^= 1 << (position * 5 + position // 8) % 8
        path.write_bytes(flipped)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            try:
                assert same(ft.load(path), spikes)
            except (ValueError, ft.FileWarning):
                refused += 1
    assert refused > len(data) / 2


def rewritten(path, version=b"2", header=dict, batch=dict):
    """Change a file's metadata, with checksums to match."""

    def sealed(metadata, change):
        text = json.dumps(change(json.loads(metadata[b"fasttem"]))).encode()
        return {b"fasttem": text, b"fasttem.crc32": str(zlib.crc32(text))}

    reader = pa.ipc.open_stream(path.read_bytes())
    schema = reader.schema.with_metadata(
        {b"fasttem.version": version, **sealed(reader.schema.metadata, header)}
    )
    with pa.ipc.new_stream(str(path), schema) as writer:
        for data, metadata in reader.iter_batches_with_custom_metadata():
            writer.write_batch(data, sealed(metadata, batch))
    return path


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"version": b"3"}, "version '3'.*upgrade"),
        (
            {"header": lambda h: h | {"machines": [h["machines"][0] | {"channels": 10**12}]}},
            "channels",
        ),
        ({"header": lambda h: h | {"machines": h["machines"] * 1000}}, "tracks"),
        ({"header": lambda h: h | {"clock": "1e999999999"}}, "damaged header"),
        ({"header": lambda h: [h]}, "damaged header"),
        ({"batch": lambda b: b | {"counts": [10**12] * 4}}, "count"),
        ({"batch": lambda b: b | {"counts": [1000] * 4}}, "size"),
        ({"batch": lambda b: b | {"origin": "1/0"}}, "origin"),
        ({"batch": lambda b: b | {"number": 1}}, "out of order"),
    ],
)
def test_a_lying_file_is_refused(small, change, words):
    assert same(ft.load(rewritten(small[0])), small[1])
    with pytest.raises(ValueError, match=words):
        ft.load(rewritten(small[0], **change))


def test_append(tmp_path):
    tem = ft.ASDM(1, 0.4, 2, 2)
    spikes = ft.encode(standard().truth.signal(), tem, 0, 50)
    chunks = in_chunks(spikes, [10.3, 10.5, 31])
    for chunk in chunks:
        chunk.save(tmp_path / "a.spikes", append=True)
    assert same(ft.load(tmp_path / "a.spikes"), spikes)
    later = ft.load(tmp_path / "a.spikes", start=31)
    assert later.first_sign == tuple((-1) ** int(np.searchsorted(t, 31)) for t in spikes.times)
    with pytest.raises(ValueError, match="only later spikes"):
        chunks[0].save(tmp_path / "a.spikes", append=True)
    with pytest.raises(ValueError, match="another machine"):
        standard().spikes.save(tmp_path / "a.spikes", append=True)


@pytest.mark.parametrize("gap", [30_000, 10**8])
def test_a_range_in_or_across_a_gap_is_zero_there_and_not_ok(gap, tmp_path):
    case, path = standard(), tmp_path / "a.spikes"
    for origin in (0, gap):
        ft.Spikes(case.times, case.tem, origin).save(path, fmax=FMAX, append=True)
    for start in (3000, 5000, gap // 2, gap - 1000):
        with pytest.warns(ft.ReconstructionWarning, match="too few spikes"):
            part = ft.decode_file(path, start, start + 2000)
        t = start + np.arange(2000.0)
        good = trusted(part.report, t - start)
        assert not part.samples[(t > 4000) & (t < gap)].any()
        assert np.abs(part.samples - case.truth(t % gap))[good].max(initial=0) < 1e-7
        assert good.sum() > 900 if start in (3000, gap - 1000) else not good.any()


def test_a_range_does_not_read_the_rest(tmp_path, monkeypatch):
    monkeypatch.setattr(parts, "BATCH_SPIKES", 2000)
    case = standard(duration=20_000)
    path = tmp_path / "a.spikes"
    case.spikes.save(path, fmax=FMAX)
    data = bytearray(path.read_bytes())
    with open_record(path) as record:
        positions = [batch.position for batch, _ in record.walk(data=False)]
    for end in (positions[1], positions[-1]):
        data[end - 1000] ^= 1
    path.write_bytes(data)
    with pytest.raises(ValueError, match="is damaged in batch 0"):
        ft.decode_file(path)
    part = ft.decode_file(path, 10_000.25, 10_500, rate=2)
    assert (part.start, len(part.samples), part.report.unreliable) == (10_000.25, 1000, [])
    assert decibels(case.truth(10_000.25 + np.arange(1000) / 2), part.samples) > 160


@pytest.mark.parametrize("span", [(), (0, 300), (10, 10**9)])
def test_too_many_samples_are_refused_before_any_is_decoded(span, tmp_path, monkeypatch):
    standard(duration=300).spikes.save(tmp_path / "a.spikes", fmax=FMAX)
    assert len(ft.decode_file(tmp_path / "a.spikes", *span).samples) > 250
    monkeypatch.setattr(ft.StreamDecoder, "feed", None)
    with pytest.raises(ValueError, match="would give over"):
        ft.decode_file(tmp_path / "a.spikes", *span, rate=2e6)
