"""Audio is read whole, or with a warning; and written whole, or not at all."""

import os
import struct
import threading
import warnings
from pathlib import Path

import numpy as np
import pytest
import soundfile

import fasttem as ft
from fasttem._io.access.paths import open_input, open_output
from fasttem._io.audio import layout as audio_layout
from fasttem._io.audio import reading as audio
from fasttem._io.audio.writing import AudioWriter, wav_header

NOISE = np.random.default_rng(5).uniform(-0.5, 0.5, (20_000, 2))


def read(path, piped=False):
    """Give the samples and the warnings."""
    name = path
    if piped:
        name = Path(f"{path}.fifo")
        if not hasattr(os, "mkfifo"):
            pytest.skip("needs named pipes")
        os.mkfifo(name)
        threading.Thread(target=name.write_bytes, args=(path.read_bytes(),), daemon=True).start()
    with warnings.catch_warnings(record=True) as caught, open_input(name) as source:
        warnings.simplefilter("always")
        samples = np.concatenate(list(audio.open_audio(source).read()))
    if piped:
        name.unlink()
    return samples, " ".join(str(w.message) for w in caught if w.category is ft.FileWarning)


def written(path, samples=NOISE, subtype=None, **options):
    soundfile.write(path, samples, 48_000, subtype, **options)
    return soundfile.read(path, always_2d=True)[0]


@pytest.mark.parametrize(("suffix", "subtype"), [("mp3", None), ("ogg", None), ("ogg", "OPUS")])
def test_compressed_audio_in_blocks_is_as_one_read(suffix, subtype, tmp_path, monkeypatch):
    monkeypatch.setattr(audio, "_FILE_FRAMES", 4096)
    path = tmp_path / f"a.{suffix}"
    whole = written(path, 0.5 * np.sin(0.07 * np.arange(40_000)), subtype)
    samples, said = read(path)
    assert (samples.shape, said) == (whole.shape, "")
    assert np.abs(samples - whole).max() < 1e-6


def test_a_flac_of_unknown_length_goes_through(cli, tmp_path):
    whole = written("a.flac")
    data = bytearray((tmp_path / "a.flac").read_bytes())
    # The 36 bits before STREAMINFO's digest count the samples.
    data[18:26] = (int.from_bytes(data[18:26], "big") >> 36 << 36).to_bytes(8, "big")
    (tmp_path / "a.flac").write_bytes(data)
    assert "warning" not in cli("encode a.flac a.spikes") + cli("decode a.spikes b.wav")
    assert np.array_equal(soundfile.read("b.wav")[0], whole)


@pytest.mark.parametrize(
    ("form", "subtype"),
    [(form, None) for form in ("WAV", "WAVEX", "RF64", "W64", "AU", "AIFF", "OGG", "MP3", "NIST")]
    + [("VOC", None), ("SVX", None), ("MAT4", None)]
    + [("OGG", "OPUS"), ("WAV", "IMA_ADPCM"), ("W64", "FLOAT")],
)
def test_a_cut_file_warns_and_a_whole_one_does_not(form, subtype, tmp_path):
    path = tmp_path / "a.audio"
    whole = written(path, np.resize(NOISE, 70_001), subtype, format=form)
    samples, said = read(path)
    assert (samples.shape, said) == (whole.shape, "")
    os.truncate(path, path.stat().st_size * 3 // 4)
    samples, said = read(path)
    assert said.count("is cut short") == 1
    assert 30_000 < len(samples) < 60_000
    assert np.abs(samples - whole[: len(samples)])[:30_000].max() < 1e-6


@pytest.mark.parametrize("form", ["WAV", "AU"])
@pytest.mark.parametrize("subtype", sorted(audio.WIDTHS))
def test_a_pipe_gives_the_samples_of_the_file(form, subtype, tmp_path):
    if not soundfile.check_format(form, subtype):
        subtype = "PCM_16"
    path = tmp_path / "a.audio"
    whole = written(path, NOISE[:9999, :1] if "8" in subtype else NOISE, subtype, format=form)
    samples, said = read(path, piped=True)
    assert (np.array_equal(samples, whole), said) == (True, "")
    os.truncate(path, path.stat().st_size - 1001)
    samples, said = read(path, piped=True)
    assert f"cut short: read {len(samples)} samples" in said
    assert np.array_equal(samples, soundfile.read(path, always_2d=True)[0])


def test_compressed_wav_on_a_pipe(tmp_path):
    whole = written(tmp_path / "a.wav", subtype="MS_ADPCM")
    assert np.array_equal(read(tmp_path / "a.wav", piped=True)[0], whole)


@pytest.mark.parametrize("piped", [False, True])
@pytest.mark.parametrize("stated", [0, 300])
@pytest.mark.parametrize(
    ("form", "mark", "offset", "field", "extra"),
    [
        ("WAV", b"data", 4, "<I", 0),
        ("AU", b".snd", 8, ">I", 0),
        ("AIFF", b"SSND", 4, ">I", 8),
        ("RF64", b"ds64", 16, "<Q", 0),
        ("W64", b"data", 16, "<Q", 24),
    ],
)
def test_a_stale_length_loses_no_sample(form, mark, offset, field, extra, stated, piped, tmp_path):
    path = tmp_path / "a.audio"
    whole = written(path, subtype="PCM_24", format=form)
    data = bytearray(path.read_bytes())
    struct.pack_into(field, data, data.index(mark) + offset, 6 * stated + extra)
    path.write_bytes(data)
    samples, said = read(path, piped)
    assert np.array_equal(samples, whole)
    # On a pipe, a length of 0 stands for "unknown".
    quiet = piped and not stated and form in ("WAV", "AU")
    assert said == "" if quiet else f"says {stated} samples, but it holds more" in said


@pytest.mark.parametrize("piped", [False, True])
def test_what_follows_the_samples_is_not_taken_for_samples(piped, tmp_path):
    path = tmp_path / "a.wav"
    whole, data = written(path), path.read_bytes()
    for tail in (b"LIST\x0c\0\0\0INFOISFT\0\0\0\0", b"TAG" + b"x" * 125, bytes(300), data * piped):
        path.write_bytes(data + tail)
        samples, said = read(path, piped)
        assert np.array_equal(samples, whole)
        assert "second recording" in said if tail == data else said == ""


def test_a_pipe_reads_on_past_a_length_that_stands_for_unknown(tmp_path, monkeypatch):
    path, levels = tmp_path / "a.wav", np.arange(-9000, 9000, dtype="<i2")
    path.write_bytes(wav_header(8000, 1, 2, False, None) + levels.tobytes())
    assert read(path)[1] == read(path, piped=True)[1] == ""
    # The benchmarks pipe over 4 GiB. Here 1001 bytes, which end within a sample, stand for that.
    monkeypatch.setattr(audio_layout.Layout, "open_ended", True)
    data = path.read_bytes()
    path.write_bytes(data[:40] + struct.pack("<I", 1001) + data[44:])
    samples, said = read(path, piped=True)
    assert (np.array_equal(samples[:, 0] * 2**15, levels), said) == (True, "")


def test_a_chained_ogg_warns_of_its_second_stream(tmp_path):
    paths = [tmp_path / "a.ogg", tmp_path / "b.ogg"]
    for path in paths:
        written(path)
    paths[0].write_bytes(b"".join(path.read_bytes() for path in paths))
    assert "only the first was read" in read(paths[0])[1]


@pytest.mark.parametrize("container", ["WAV", "FLAC", "OGG", "MP3", "AIFF"])
@pytest.mark.parametrize("lacking", [1, 300, 3000])
def test_a_failed_write_keeps_the_old_file(container, lacking, tmp_path, file_size_limit):
    path = tmp_path / "a.audio"

    def write():
        with open_output(path) as file:
            subtype = soundfile.default_subtype(container)
            writer = AudioWriter(file, container, subtype, 48_000, 2, len(NOISE))
            try:
                writer.write(NOISE)
                writer.finish()
            finally:
                writer.close()

    write()
    good = path.read_bytes()
    with pytest.raises(OSError, match="too large"), file_size_limit(len(good) - lacking):
        write()
    assert (path.read_bytes(), os.listdir(tmp_path)) == (good, ["a.audio"])


def test_rates_that_a_format_cannot_hold_are_refused(cli):
    written("a.wav", NOISE[:2000, 0])
    cli("encode a.wav a.spikes")
    assert "up to 200000 Hz" in cli("decode a.spikes b.ogg --rate 384000", 2)
    assert "give one as --rate" in cli("decode a.spikes b.opus --rate 96000", 2)
    assert "give one as --rate" in cli("decode a.spikes b.mp3 --rate 96000", 2)
    assert "at 8000 Hz, not" in cli("decode a.spikes b.wve", 2)
    assert sorted(os.listdir()) == ["a.spikes", "a.wav"]
    for suffix, subtype in (("opus", "OPUS"), ("ogg", "VORBIS"), ("mp3", "MPEG_LAYER_III")):
        cli(f"decode a.spikes b.{suffix}")
        info = soundfile.info(f"b.{suffix}")
        assert (info.subtype, info.frames, info.samplerate) == (subtype, 2000, 48_000)
