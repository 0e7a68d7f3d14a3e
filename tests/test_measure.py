"""`measure`, against signals whose figures are known in closed form."""

import json

import numpy as np
import pytest
import soundfile
from matplotlib.figure import Figure

import fasttem as ft


def sine(frequency, count, phase=0.3):
    return np.sin(2 * np.pi * (frequency * np.arange(count) % 1) + phase)


def decibels(power):
    return 10 * np.log10(power)


def noise(count, seed=0):
    """White, with a power of exactly 1."""
    values = np.random.default_rng(seed).standard_normal(count)
    return (values - values.mean()) / values.std()


@pytest.mark.parametrize(
    "frequency",
    [0.6 / 8192, 1.3 / 8192, 0.01234, 0.3817, 0.499, 0.5 - 1.1 / 8192, 0.5 - 0.3 / 8192]
    + [base + bins / 8192 for base in (1 / 3, 1 / 4, 1 / 8, 2 / 5) for bins in (0.03, -0.2, 1.4)],
)
def test_an_ideal_quantiser_has_its_bits_at_any_frequency(frequency):
    for phase in (0.3, 1.9):
        codes = np.rint(2047.4 * sine(frequency, 8192, phase)).astype(np.int16) + 2048
        result = ft.measure(codes, 1e6)
        assert result.enob == pytest.approx(12, abs=0.1)
        assert result.enob == pytest.approx((result.sndr - 1.76) / 6.02, abs=0.01)
        assert result.frequencies == pytest.approx([frequency * 1e6], abs=0.01 * 1e6 / 8192)
        assert result.thd < -result.sndr + 1


@pytest.mark.parametrize("frequency", [2.3 / 5000, 0.0317, 0.2137, 0.2504, 0.4621])
def test_harmonics_are_found_where_they_fold(frequency):
    levels = {2: -40.0, 3: -55.0, 5: -70.0, 9: -62.0}
    x = sum(10 ** (dB / 20) * sine(k * frequency, 5000, k) for k, dB in levels.items())
    result = ft.measure(7 + sine(frequency, 5000) + x + 1e-6 * noise(5000), 1)
    distortion = sum(10 ** (dB / 10) for dB in levels.values())
    assert result.harmonics[0, [k - 2 for k in levels]] == pytest.approx(
        [*levels.values()], abs=0.01
    )
    assert result.thd == pytest.approx(decibels(distortion), abs=0.01)
    assert result.snr == pytest.approx(decibels(0.5 / 1e-12), abs=0.05)
    assert result.sndr == pytest.approx(-decibels(distortion), abs=0.1 if frequency > 0.01 else 0.3)
    assert result.sfdr == pytest.approx(40, abs=0.01)
    assert result.spur == pytest.approx(abs(2 * frequency - round(2 * frequency)))


@pytest.mark.parametrize("count", [3001, 80_000])
def test_a_spur_that_is_no_harmonic_sets_sfdr(count):
    x = sine(0.1234, count) + 1e-5 * sine(0.2468, count) + 1e-4 * sine(0.30303, count)
    result = ft.measure(x + 1e-7 * noise(count), 1)
    assert (result.sfdr, result.snr) == pytest.approx((80, 80), abs=0.05)
    # The spur leaks into the harmonic by up to its size over π times their distance in bins.
    leak = 1e-4 / (np.pi * (0.30303 - 0.2468) * count)
    assert 10 ** (result.thd / 20) == pytest.approx(1e-5, abs=leak + 1e-9)
    assert result.spur == pytest.approx(0.30303, abs=0.2 / count)


@pytest.mark.parametrize("sndr", [10, 100, 200, 250])
def test_several_tones_at_any_level_of_noise(sndr):
    # These frequencies make the phases exact.
    frequencies, amplitudes = np.array([2001, 2047, 17_003, 31_111]) / 2**16, [0.5, 1, 0.2, 0.7]
    x = sum(a * sine(f, 4000, a) for f, a in zip(frequencies, amplitudes, strict=True))
    sigma = np.sqrt(np.sum(np.square(amplitudes)) / 2 / 10 ** (sndr / 10))
    result = ft.measure(1e-30 * (x + sigma * noise(4000)), 2, tones=4)
    assert (result.sndr, result.snr) == pytest.approx((sndr, sndr), abs=0.1)
    assert result.frequencies == pytest.approx(2 * frequencies, abs=sigma * 1e-4 + 1e-15)
    assert result.amplitudes * 1e30 == pytest.approx(amplitudes, abs=sigma / 10)
    assert result.enob == pytest.approx(np.log2(4.8 / sigma / np.sqrt(12)), abs=0.03)


def test_enob_refers_to_the_full_scale():
    codes = np.rint(500 * sine(0.1234567, 10_000))
    assert ft.measure(codes, 1).enob == pytest.approx(np.log2(1000), abs=0.03)
    assert ft.measure(codes, 1, full_scale=4096).enob == pytest.approx(12, abs=0.03)


@pytest.mark.parametrize("count", [20_000, 70_000])
def test_a_band_leaves_out_stronger_noise_and_tones(count):
    spectrum = np.fft.rfft(noise(4 * count, 1))
    spectrum[np.fft.rfftfreq(4 * count) < 0.15] = 0
    outside = np.fft.irfft(spectrum)[:count] + 3 * sine(0.2345, count) + sine(0.001, count)
    x = sine(0.0412, count) + 1e-5 * sine(0.0824, count) + 1e-3 * sine(0.1236, count)
    result = ft.measure(x + outside + 1e-7 * noise(count), 1, fmin=0.02, fmax=0.1)
    assert result.frequencies == pytest.approx([0.0412])
    assert (result.thd, result.sfdr, result.sndr) == pytest.approx((-100, 100, 100), abs=0.05)
    assert result.snr == pytest.approx(decibels(0.5 / (1e-14 * 0.16)), abs=0.3)


@pytest.mark.parametrize("fmax", [None, 0.25])
def test_the_noise_that_a_short_fit_absorbs_is_put_back(fmax):
    x, rng = sine(0.0213, 256), np.random.default_rng(1)
    results = [ft.measure(x + 1e-4 * rng.standard_normal(256), 1, fmax=fmax) for _ in range(60)]
    expected = decibels(0.5 / (1e-8 * 2 * (fmax or 0.5)))
    for name in ("sndr", "snr"):
        mean = np.mean([10 ** (-getattr(result, name) / 10) for result in results])
        assert -decibels(mean) == pytest.approx(expected, abs=0.4)


def test_a_long_record_of_few_cycles():
    count = 300_001
    result = ft.measure(np.rint(32767 * sine(2.7 / count, count)).astype(np.int16), count)
    assert (result.enob, *result.frequencies) == pytest.approx((16, 2.7), abs=0.02)


@pytest.mark.parametrize(
    ("samples", "options", "words"),
    [
        (np.zeros(1000), {}, "silent"),
        (np.full(1000, 0.1), {}, "constant"),
        (sine(0.1, 20), {}, "too short"),
        ([], {}, "too short"),
        (sine(0.1, 100), {"tones": 4}, "too short"),
        (np.arange(1000), {}, "drift"),
        (sine(0.5, 1000), {}, "half the rate"),
        (np.r_[sine(0.1, 99), np.nan], {}, "sample 99 is nan"),
        (np.ones((100, 2)), {}, "one-dimensional"),
        (sine(0.1, 100), {"fmin": 0.6}, "empty"),
        (sine(0.1, 100), {"tones": 0}, "tones"),
    ],
)
def test_what_cannot_be_measured_is_refused(samples, options, words):
    with pytest.raises(ValueError, match=words):
        ft.measure(samples, 1, **options)


def test_notes_say_what_limits_the_figures():
    assert ft.measure(np.rint(2047 * sine(0.123456, 4800)), 1).notes == ()
    assert "repeats every 48" in str(ft.measure(np.rint(2047 * sine(1 / 48, 4800)), 1))
    assert "harmonic(s) 2, 3," in str(ft.measure(np.rint(2047 * sine(1 / 3, 4800)), 1))
    assert "hardly stands out" in str(ft.measure(noise(4800), 1))
    assert "hardly stands out" in str(ft.measure(sine(0.123, 999) + noise(999) / 99, 1, tones=2))


def test_the_plot_labels_tones_and_harmonics():
    x = sine(0.21, 3000) + 1e-3 * sine(0.63, 3000) + 1e-5 * noise(3000)
    ax = ft.measure(x, 1000).plot(ax=Figure().subplots())
    labels = {text.get_text(): text.xy for text in ax.texts}
    assert labels.keys() == {"210 Hz", "H3"}
    assert labels["H3"] == pytest.approx((370, -60), abs=0.01)


def test_the_command(cli, tmp_path):
    x = np.rint(1024 * (sine(0.0317, 8000) + sine(0.1713, 8000))) / 2048
    x[:700] = x[-700:] = 0
    soundfile.write("two.wav", np.c_[0 * x, 0.5 * x], 8000, "DOUBLE")
    assert "--track" in cli("measure two.wav", 2)
    assert "silent" in cli("measure two.wav --track 0", 1)
    assert "no samples between" in cli("measure two.wav --track 1 --start 5", 1)
    command = "measure two.wav --track 1 --tones 2"
    expected = ft.measure(0.5 * x[800:7200], 8000, tones=2)
    for ends in ("--trim 0.1", "--start 0.1 --stop 0.9"):
        assert cli(f"{command} {ends}") == f"{expected}\n"
    found = json.loads(cli(f"{command} --trim 0.1 --fmax 2000 --full-scale 2 --json --plot a.png"))
    assert found["enob"] == pytest.approx(13.5, abs=0.1)
    assert found["frequencies"] == pytest.approx([253.6, 1370.4])
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("end", [slice(20), slice(-20, None)])
def test_ends_that_set_the_figures_are_noted(end):
    clean = sine(0.05317, 9000)
    samples = clean + 1e-4 * noise(9000)
    assert not ft.measure(clean, 1).notes
    assert not ft.measure(samples, 1).notes
    samples[end] = 0
    (note,) = ft.measure(samples, 1).notes
    assert "trim the ends" in note
    trimmed = ft.measure(samples[900:-900], 1)
    assert not trimmed.notes
    assert trimmed.sndr == pytest.approx(decibels(0.5 / 1e-8), abs=0.2)


@pytest.mark.parametrize("count", [8000, 70_000])
@pytest.mark.parametrize("bins", [2, 0.3, 0, -0.3, -0.7, -2, -5])
@pytest.mark.parametrize("edge", ["fmin", "fmax"])
def test_a_harmonic_at_the_band_s_edge_counts_wholly_or_not_at_all(edge, bins, count):
    # The third harmonic of 0.3 folds down to 0.1.
    tone, at, inward = (0.3, 0.1, 1) if edge == "fmin" else (1 / 48, 1 / 16, -1)
    band = {"fmin": 0, "fmax": 0.35, edge: at - inward * bins / count}
    floor = 1e-10 * 2 * (band["fmax"] - band["fmin"])
    for seed in range(4 if bins == 0 else 1):
        x = sine(tone, count) + 1e-3 * sine(3 * tone, count, 1) + 1e-5 * noise(count, seed)
        result = ft.measure(x, 1, **band)
        assert result.snr == pytest.approx(decibels(0.5 / floor), abs=0.7)
        if bins > -0.5:
            assert (result.sndr, -result.thd, result.sfdr) == pytest.approx([60] * 3, abs=0.02)
        else:
            assert result.sndr == pytest.approx(decibels(0.5 / floor), abs=0.7)
            assert min(-result.thd, result.sfdr) > 115
            assert np.isnan(result.harmonics[0, 1])


@pytest.mark.parametrize("slope", [0, -1, 2])
@pytest.mark.parametrize("band", [{"fmax": 0.002}, {"fmax": 0.02}, {"fmin": 0.3, "fmax": 0.31}])
def test_a_peak_of_the_noise_in_a_band_is_no_tone(band, slope):
    count = 48_000
    shape = np.maximum(np.fft.rfftfreq(count), 2e-4) ** slope
    for seed in range(3):
        floor = np.fft.irfft(np.fft.rfft(noise(count, seed)) * shape)
        result = ft.measure(sine(0.2077, count) + 1e-5 * floor / floor.std(), 1, **band)
        assert "hardly stands out" in str(result)


def test_a_weak_tone_in_a_band_is_one_but_a_neighbour_s_skirt_is_not():
    x = sine(0.2077, 48_000) + 1e-5 * noise(48_000)
    result = ft.measure(x + 5e-6 * sine(0.01234, 48_000), 1, fmax=0.02)
    assert result.amplitudes == pytest.approx([5e-6], rel=0.06)
    assert not result.notes
    for bins in (1, 2, 5, 20):
        told = str(ft.measure(x, 1, fmax=0.2077 - bins / 48_000))
        assert "outside the band" in told or "hardly stands out" in told


def test_decoded_samples_are_measured_with_no_warning(cli):
    ft.encode(ft.ToneSignal(37.3, 0.5), ft.TEM.for_signal(100, 1), 0, 9).save("a.spikes", fmax=100)
    cli("decode a.spikes out.csv")
    told = cli("measure out.csv --trim 0.1")
    assert "tone 37.3 Hz" in told
    assert "warning" not in told
    np.savetxt("bare.csv", np.loadtxt("out.csv", delimiter=",", skiprows=1))
    assert "no unit" in cli("measure bare.csv --trim 0.1")
