"""Appends and damage: nothing sound is lost, and nothing damaged is taken for a cut."""

import contextlib
import os
import shutil
import struct
import threading
import warnings
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import fasttem as ft
from fasttem._io.access import locks
from fasttem._io.access.paths import open_input
from fasttem._io.opening import open_record
from fasttem._io.spikefile import framing

FIXTURES = Path(__file__).parent / "fixtures"
TEM = ft.ASDM(1, 0.5, 2)


def chunk(second, count=25):
    return ft.Spikes([np.sort(np.random.default_rng(second).random(count))], TEM, second)


def seconds(path, **span):
    """Give the whole second of each chunk in a file."""
    spikes = ft.load(path, **span)
    return sorted({int(t) for t in spikes.times[0] + float(spikes.origin)})


def positions(path):
    """Give where each batch begins, and the closing one."""
    with open_record(path) as record:
        return [*(batch.position for batch, _ in record.walk(data=False)), record.progress.position]


def flipped(data, position, bit):
    changed = bytearray(data)
    changed[position] ^= 1 << bit
    return bytes(changed)


@pytest.fixture
def log(tmp_path):
    path = tmp_path / "log.spikes"
    for second in range(5):
        chunk(second).save(path, append=True)
    return path


@pytest.mark.parametrize("closed", [True, False])
@pytest.mark.parametrize("batch", [2, 4])
def test_a_flipped_length_is_damage_and_an_append_truncates_nothing(log, batch, closed):
    starts, data = positions(log), log.read_bytes()
    data = data if closed else data[: starts[-1]]
    with open_input(log) as source:
        source.seek(starts[batch])
        body = framing.read_envelope(source).body
    fields = starts[batch] + 4, data.index(struct.pack("<q", body), starts[batch] + 8)
    for field in fields:
        for bit in range(32):
            damaged = flipped(data, field + bit // 8, bit % 8)
            log.write_bytes(damaged)
            with pytest.raises(ValueError, match=f"damaged in batch {batch}"):
                ft.load(log)
            with contextlib.suppress(ValueError):
                chunk(9).save(log, append=True)
            assert log.read_bytes().startswith(damaged[: starts[-1]])
            assert seconds(log, stop=1.5) == [0, 1]
            if closed:
                assert seconds(log, start=9.5) == [9]
            else:
                assert log.read_bytes() == damaged


def test_the_ranges_that_an_error_names_can_be_read(log):
    starts, data = positions(log), log.read_bytes()
    log.write_bytes(data[: starts[2] - 40] + bytes(700) + data[starts[2] + 90 :])
    with pytest.raises(ValueError, match=r"`stop=` well before 0\.9.*`start=` well after 3\.0"):
        ft.load(log)
    assert (seconds(log, stop=0.9), seconds(log, start=3.1)) == ([0], [3, 4])
    with pytest.raises(ValueError, match="damaged"):
        ft.load(log, start=2.5)
    assert ft.load(log, start=3.1).signs[0][-1] == 1  # the 125th


def test_an_append_after_a_cut_keeps_every_complete_batch(log):
    starts, data = positions(log), log.read_bytes()
    for size in range(starts[4], len(data) - 8, 37):
        log.write_bytes(data[:size])
        with pytest.warns(ft.FileWarning, match="cut short"):
            chunk(9).save(log, append=True)
        assert seconds(log) == [0, 1, 2, 3, *[4] * (size >= starts[5]), 9]
        assert np.array_equal(ft.load(log).signs[0][1:], -ft.load(log).signs[0][:-1])


def test_an_append_reads_only_the_ends_of_the_file(log, monkeypatch):
    for second in range(5, 40):
        chunk(second).save(log, append=True)
    read, real = [], framing.read_envelope
    monkeypatch.setattr(framing, "read_envelope", lambda source: read.append(1) or real(source))
    chunk(40).save(log, append=True)
    assert len(read) < 12
    with pytest.raises(ValueError, match="already reaches 40"):
        chunk(40).save(log, append=True)
    assert seconds(log) == list(range(41))


def test_a_failed_append_rolls_back_and_can_be_retried(log, file_size_limit):
    before, more = log.read_bytes(), chunk(7, 30_000)
    for room in (0, 100, 100_000):
        with pytest.raises(OSError, match="too large"), file_size_limit(len(before) + room):
            more.save(log, append=True)
        assert log.read_bytes() == before
    more.save(log, append=True)
    assert len(ft.load(log)) == 125 + 30_000
    with pytest.raises(OSError, match="too large"), file_size_limit(50_000):
        more.save(log.with_name("new.spikes"), append=True)
    assert os.listdir(log.parent) == [log.name]


def test_an_empty_file_can_be_appended_to(tmp_path):
    (tmp_path / "a.spikes").touch()
    chunk(3).save(tmp_path / "a.spikes", append=True)
    assert seconds(tmp_path / "a.spikes") == [3]


def test_appenders_at_once_are_stored_or_refused(tmp_path):
    def append(path, second, gate, stored):
        gate.wait()
        with contextlib.suppress(ValueError):
            chunk(second).save(path, append=True)
            stored.append(second)

    for trial in range(10):
        path, gate, stored = tmp_path / f"{trial}.spikes", threading.Barrier(4), []
        threads = [threading.Thread(target=append, args=(path, k, gate, stored)) for k in range(4)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        assert seconds(path) == sorted(stored)
        assert 3 in stored


def test_a_lock_that_is_held_too_long_is_a_refusal(log, monkeypatch):
    monkeypatch.setattr(locks, "WAIT_SECONDS", 0.01)
    with log.open("r+b") as file:
        assert locks.lock(file.fileno(), "log")
        with pytest.raises(OSError, match="another program is writing"):
            chunk(9).save(log, append=True)
    assert seconds(log) == [0, 1, 2, 3, 4]


def test_version_1_is_appended_to_as_version_1(tmp_path):
    path = shutil.copy(FIXTURES / "v1_ticks.spikes", tmp_path)
    old = ft.load(path)
    for second in (5, 6):
        tick = (old.origin + second) * 10**9
        ft.Spikes.from_ticks([[tick], [tick + 7]], old.tem, 10**9).save(path, append=True)
    new = ft.load(path)
    for before, after, signs in zip(old.times, new.times, new.signs, strict=True):
        assert np.array_equal(after[:-2], before)
        assert np.array_equal(signs[1:], -signs[:-1])
    assert new.times[1][-2:].tolist() == [5 + 7e-9, 6 + 7e-9]
    reader = pa.ipc.open_stream(Path(path).read_bytes())
    assert reader.schema.metadata[b"fasttem.version"] == b"1"
    batches = list(reader.iter_batches_with_custom_metadata())
    assert b'"first_sign":[' in batches[-2].custom_metadata[b"fasttem"]
    # Version 1 is not compressed.
    assert np.float64(7e-9).tobytes() in Path(path).read_bytes()


@pytest.mark.parametrize("claim", [2**40, 2**31, 8 * 2000 + 8, 0, -2])
def test_a_lying_unpacked_length_is_refused_before_unpacking(claim, tmp_path, monkeypatch):
    path = tmp_path / "a.spikes"
    chunk(1, 2000).save(path)
    data = path.read_bytes()
    at = data.rindex(struct.pack("<q", 8 * 2000) + b"\x28\xb5\x2f\xfd")
    path.write_bytes(data[:at] + struct.pack("<q", claim) + data[at + 8 :])
    sizes, real = [], pa.decompress
    monkeypatch.setattr(pa, "decompress", lambda b, n, codec: sizes.append(n) or real(b, n, codec))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(ValueError, match=f"claims {claim} bytes"):
            ft.load(path)
    assert max(sizes) == 8 * 2000
