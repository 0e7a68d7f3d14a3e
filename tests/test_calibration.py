"""Calibration, against the machines that made the spikes."""

import pickle
from fractions import Fraction

import numpy as np
import pytest

import fasttem as ft
from cases import chord

SPAN = 420
GRID = np.linspace(100, SPAN - 100, 700)


def machines(seed, channels=4, density=4, spread=0.05, **shared):
    """Gives a flawed bank, and the ideal one on its schematic."""
    rng, interval = np.random.default_rng(seed), channels / density

    def near(value, share):
        return value * (1 + share * rng.uniform(-1, 1, channels))

    real = ft.TEM(
        1,
        near(interval, spread),
        near(2, spread),
        tau=near(50 * interval, 0.2),
        refractory=near(0.03 * interval, 0.2),
        delay=0.01 * interval * rng.uniform(-1, 1, channels),
        **shared,
    )
    return real, ft.TEM(1, interval, 2, channels, **shared)


def under(spikes, tem):
    return ft.Spikes(spikes.times, tem, spikes.origin, signs=spikes.signs)


def record(seed, real, x=None, stop=SPAN, **flaws):
    x = x or chord(seed).signal()
    return x, ft.encode(x, real, stop=stop, seed=seed, **flaws)


def snr(x, spikes, tem):
    """In dB, after the gain and offset that no spike reveals; the common delay is put right."""
    moved = tem._replace(delay=tem.delay - tem.delay[0] + spikes.tem.delay[0])
    decoded = ft.decode(under(spikes, moved), 0.5, jitter="auto")(GRID)
    basis, truth = np.c_[decoded, np.ones(len(GRID))], x(GRID)
    error = truth - basis @ np.linalg.lstsq(basis, truth, rcond=None)[0]
    return 10 * np.log10(truth.var() / error.var())


def loss(x, spikes, fitted):
    return snr(x, spikes, spikes.tem) - snr(x, spikes, fitted.tem)


def as_channel_0_sees(real, nominal):
    """Gives the real parameters under the gain, offset and delay that leave channel 0 nominal."""
    gain = nominal.delta[0] / real.delta[0]
    return {
        "delta": gain * real.delta,
        "bias": gain * (real.bias - real.bias[0]) + nominal.bias[0],
        "tau": real.tau,
        "refractory": real.refractory,
        "delay": real.delay - real.delay[0],
    }


def scores(fitted, truth):
    """Gives error over standard error for each fitted value; for tau, that of the leak."""
    found = {}
    for name, errors in fitted.standard_errors.items():
        free = (errors > 0) & np.isfinite(errors)
        values, right = getattr(fitted.tem, name)[free], np.asarray(truth[name])[free]
        found[name] = (values - right) / errors[free] * (values / right if name == "tau" else 1)
    return found


def worst_score(fitted, truth):
    return np.abs(np.concatenate(list(scores(fitted, truth).values()))).max()


@pytest.mark.parametrize(("channels", "density"), [(1, 4), (1, 2), (4, 2), (8, 4)])
def test_exact_spikes_from_a_start_20_percent_off(channels, density):
    real, nominal = machines(channels, channels, density, spread=0.2)
    x, spikes = record(channels, real)
    fitted = ft.calibrate(under(spikes, nominal), 0.5)
    for name, right in as_channel_0_sees(real, nominal).items():
        np.testing.assert_allclose(getattr(fitted.tem, name), right, rtol=1e-6, atol=1e-9)
    assert fitted.fixed == ("delta[0]", "bias[0]", "delay[0]")
    assert not fitted.undetermined
    assert snr(x, spikes, fitted.tem) > 150


@pytest.mark.parametrize(("channels", "size"), [(1, 1e-5), (4, 1e-3), (8, 1e-4)])
def test_noisy_spikes_decode_nearly_as_with_the_real_machine(channels, size):
    losses = []
    for seed in range(5):
        real, nominal = machines(seed, channels)
        x, spikes = record(seed, real, jitter=size, noise=size)
        losses.append(loss(x, spikes, ft.calibrate(under(spikes, nominal), 0.5)))
    assert np.mean(losses) < 1.5


@pytest.mark.parametrize(("jitter", "noise"), [(1e-4, 0), (0, 1e-4), (5e-4, 5e-4)])
def test_standard_errors_and_noises_are_honest(jitter, noise):
    pooled, noises = {}, []
    for seed in range(12):
        real, nominal = machines(seed, 3)
        fitted = ft.calibrate(
            under(record(seed, real, jitter=jitter, noise=noise)[1], nominal), 0.5
        )
        for name, values in scores(fitted, as_channel_0_sees(real, nominal)).items():
            pooled.setdefault(name, []).extend(values)
        noises.append((fitted.jitter, fitted.noise))
    for values in pooled.values():
        assert 0.5 < np.sqrt(np.mean(np.square(values))) < 1.6
    np.testing.assert_allclose(np.median(noises, 0), (jitter, noise), atol=0.12 * (jitter or noise))


def test_a_leak_gains_nothing_by_shrinking_the_noise():
    """Plain least squares would put it many standard errors too high on so long a record."""
    real, nominal = machines(0, 1)
    spikes = record(0, real, stop=5000, jitter=3e-4, noise=3e-4)[1]
    fitted = ft.calibrate(under(spikes, nominal), 0.5)
    assert not fitted.undetermined
    assert worst_score(fitted, as_channel_0_sees(real, nominal)) < 3


def test_a_right_machine_stays():
    kept = 0
    for seed in range(6):
        tem = machines(seed, 1 + seed % 3)[seed % 2]
        fitted = ft.calibrate(record(seed, tem, jitter=1e-4 * (seed > 0))[1], 0.5)
        kept += fitted.tem == tem and "so it stays" in str(fitted)
    assert kept >= 5


def test_what_is_not_determined_stays_nominal_and_is_named():
    real, nominal = machines(0, 1)
    x = ft.ToneSignal([0.03, 0.05], 0.45)
    spikes = record(0, real, x, jitter=1e-5)[1]
    fitted = ft.calibrate(under(spikes, nominal), 0.5)
    assert fitted.undetermined == ("tau[0]", "refractory[0]")
    assert fitted.tem == nominal
    assert fitted.standard_errors["refractory"][0] == np.inf
    # The table says what that costs.
    stated = float(" ".join(str(fitted).split()).split("to about ")[1].split()[0])
    assert abs(stated - snr(x, spikes, fitted.tem)) < 10


def test_a_channel_without_spikes_is_not_determined():
    real, nominal = machines(0, 3, 6)
    times = record(0, real)[1].times
    fitted = ft.calibrate(ft.Spikes([*times[:2], []], nominal), 0.5)
    assert set(fitted.undetermined) == {f"{name}[2]" for name in fitted.standard_errors}
    assert fitted.tem.tau[:2] == pytest.approx(real.tau[:2])


@pytest.mark.parametrize(("channels", "frequency"), [(1, 0.02), (4, 0.03), (4, 0.25), (2, 0.47)])
def test_one_sine(channels, frequency):
    real, nominal = machines(1, channels)
    x, spikes = record(1, real, ft.ToneSignal([frequency], 0.9, 1), jitter=1e-5, noise=1e-5)
    fitted = ft.calibrate(under(spikes, nominal), 0.5)
    assert "pure sine" in str(fitted)
    assert loss(x, spikes, fitted) < 2
    assert worst_score(fitted, as_channel_0_sees(real, nominal)) < 4


def test_the_harmonic_of_a_source_is_not_calibrated_away():
    real, nominal = machines(1)
    spikes = record(1, real, ft.ToneSignal([0.2, 0.4], [0.9, 1e-3]), jitter=1e-5)[1]
    fitted = ft.calibrate(under(spikes, nominal), 0.5)
    assert "pure sine" not in str(fitted)
    samples = ft.decode(fitted.spikes, 0.5, jitter="auto")(np.arange(100, 320, 0.5))
    assert ft.measure(samples, 2).thd == pytest.approx(20 * np.log10(1e-3 / 0.9), abs=1)


@pytest.mark.parametrize(("channels", "density"), [(1, 2), (4, 4), (8, 2)])
def test_lost_and_extra_spikes(channels, density):
    real, nominal = machines(2, channels, density)
    times = record(2, real, jitter=1e-5)[1].times
    for k, share in enumerate((0.1, 0.35, 0.6, 0.85)):
        t = times[k % channels]
        at = int(share * len(t))
        times[k % channels] = np.insert(t, at, t[at] - 0.1) if k == 2 else np.delete(t, at)
    fitted = ft.calibrate(ft.Spikes(times, nominal), 0.5)
    assert "left out" in str(fitted)
    assert worst_score(fitted, as_channel_0_sees(real, nominal)) < 4
    assert fitted.jitter < 2e-5


@pytest.mark.parametrize("lost", [False, True])
@pytest.mark.parametrize("channels", [1, 3])
def test_asdm(channels, lost):
    delta, bias = np.array([[0.23, 0.3, 0.19], [2, 2.1, 1.8]])[:, :channels]
    real = ft.ASDM(1, delta, bias, delay=[0, 0.01, -0.02][:channels])
    times = record(3, real, jitter=1e-6)[1].times
    # A lost edge inverts the rest of its channel.
    times[0] = np.delete(times[0], [1100] if lost else [])
    fitted = ft.calibrate(ft.Spikes(times, ft.ASDM(1, 0.25, 2, channels)), 0.5)
    assert fitted.fixed == ("bias[0]", "delay[0]")
    assert worst_score(fitted, {"delta": delta, "bias": bias, "delay": real.delay}) < 4
    assert fitted.standard_errors["delta"].max() < 1e-5


def test_a_circuit_that_changes_is_calibrated_on_what_came_before():
    real, nominal = machines(3)
    x, early = record(3, real, jitter=1e-5)
    late = ft.encode(x, real._replace(bias=real.bias * [1, 1.3, 0.8, 1]), SPAN, 700).times
    fitted = ft.calibrate(
        ft.Spikes(map(np.concatenate, zip(early.times, late, strict=True)), nominal), 0.5
    )
    assert "Only the spikes up to" in str(fitted)
    assert worst_score(fitted, as_channel_0_sees(real, nominal)) < 4


@pytest.mark.parametrize("step", [1 / 64, 1 / 8])
def test_unequal_steps_of_a_delta_modulator(step):
    x, spikes = record(4, ft.DeltaModulator(step, down=1.08 * step))
    fitted = ft.calibrate(under(spikes, ft.DeltaModulator(step)), 0.5)
    assert fitted.tem.down[0] == pytest.approx(1.08 * step, rel=1e-8)
    assert fitted.fixed == ("step[0]", "initial[0]", "delay[0]")
    assert not fitted.undetermined
    start = ft.DeltaModulator(0.9 * step, 0.1)
    known = ft.calibrate(under(spikes, start), 0.5, signal=x).tem
    assert [*known.step, *known.down, *known.initial] == pytest.approx(
        [step, 1.08 * step, 0], abs=1e-9
    )


def test_bipolar_machine():
    real = ft.BipolarTEM(1, [0.03, 0.032], tau=30, refractory=0.002)
    spikes = record(5, real, stop=250, jitter=1e-5)[1]
    fitted = ft.calibrate(under(spikes, ft.BipolarTEM(1, 0.03, 2)), 0.5)
    assert fitted.fixed == ("delta[0]", "delay[0]")
    assert worst_score(fitted, {name: getattr(real, name) for name in fitted.standard_errors}) < 4
    assert fitted.tem.tau == pytest.approx(30, rel=0.02)


MIXING = np.array([[0.8, 0.2], [0.2, 0.7], [0.5, -0.4], [0.4, 0.4]])
TWO = [chord(6).signal(), chord(7).signal()]


def unmixed(fitted):
    """Gives the matrix that turns the decoded signals into the true ones, and what it leaves."""
    decoded = np.c_[ft.decode(fitted.spikes, 0.5)(GRID), np.ones(len(GRID))]
    truth = np.transpose([x(GRID) for x in TWO])
    matrix = np.linalg.lstsq(decoded, truth, rcond=None)[0]
    return matrix[:2], np.abs(truth - decoded @ matrix).max()


def test_mixing_that_is_known_keeps_the_signals_apart_and_a_rough_one_is_fitted():
    real, nominal = machines(6, 4, 8, mixing=MIXING)
    spikes = ft.encode(TWO, real._replace(delay=real.delay - real.delay[0]), stop=SPAN)
    matrix, left = unmixed(ft.calibrate(under(spikes, nominal), 0.5))
    assert matrix == pytest.approx(matrix[0, 0] * np.eye(2), abs=1e-7)
    assert left < 1e-7
    rough = MIXING + np.random.default_rng(0).uniform(-0.12, 0.12, MIXING.shape)
    assert unmixed(ft.calibrate(under(spikes, nominal._replace(mixing=rough)), 0.5))[1] < 1e-7


@pytest.mark.parametrize("kind", [ft.TEM, ft.ASDM])
def test_mixing_alone(kind):
    real = kind(1, [0.4, 0.43, 0.47, 0.5], 2, mixing=MIXING)
    spikes, rough = ft.encode(TWO, real, stop=300), MIXING.copy()
    rough[2:] += [[0.1, -0.1], [-0.08, 0.12]]
    start = under(spikes, real._replace(mixing=rough))
    blind = ft.calibrate(start, 0.5, fit="mixing")
    assert blind.fixed == ("mixing[0, 0]", "mixing[0, 1]", "mixing[1, 0]", "mixing[1, 1]")
    assert blind.tem.mixing == pytest.approx(MIXING, abs=1e-8)
    start = under(spikes, real._replace(mixing=1.1 * rough))
    known = ft.calibrate(start, 0.5, signal=TWO, fit=["mixing"])
    assert known.tem.mixing == pytest.approx(MIXING, abs=1e-8)


@pytest.mark.parametrize("density", [0.7, 4])
def test_a_known_signal_gives_gain_offset_and_delay_too(density):
    real, nominal = machines(8, 2, density, spread=0.15)
    real = real._replace(delay=real.delay + 0.1)
    x, spikes = record(8, real, jitter=1e-5)
    # The signal's times include the origin.
    start = ft.Spikes([t - 100 for t in spikes.times], nominal, 100)
    for signal in (x, chord(8)):
        fitted = ft.calibrate(start, 0.5, signal=signal)
        assert not fitted.fixed + fitted.undetermined
        assert (
            worst_score(fitted, {name: getattr(real, name) for name in fitted.standard_errors}) < 4
        )
        assert fitted.standard_errors["delay"].max() < 1e-4


def test_fit_names_the_parameters():
    real = ft.TEM(2, [0.5, 0.55], 2, tau=30)
    start = under(record(9, real)[1], real._replace(delta=0.5, initial=0))
    fitted = ft.calibrate(start, 0.5, fit=["delta"])
    assert list(fitted.standard_errors) == ["delta"]
    assert fitted.fixed == ("delta[0]",)
    assert fitted.tem.delta == pytest.approx([0.5, 0.55])
    assert (fitted.tem.tau == 30).all()
    for wrong in (["kappa"], [], ["mixing"], [3]):
        with pytest.raises(ValueError, match="one or more of delta, bias, tau, refractory, delay"):
            ft.calibrate(start, 0.5, fit=wrong)


@pytest.mark.parametrize(("time", "size"), [(1e-9, 1e-6), (1e5, 1e4)])
def test_units_do_not_matter(time, size):
    real, nominal = machines(10, 2)
    times = record(10, real, jitter=1e-4)[1].times
    plain = ft.calibrate(ft.Spikes(times, nominal), 0.5)
    scaled = ft.TEM(time, nominal.delta * size, nominal.bias * size)
    fitted = ft.calibrate(ft.Spikes([t * time for t in times], scaled), 0.5 / time)
    assert fitted.tem.bias / size == pytest.approx(plain.tem.bias, rel=1e-6)
    assert fitted.tem.tau / time == pytest.approx(plain.tem.tau, rel=1e-3)
    assert fitted.jitter / time == pytest.approx(plain.jitter, rel=1e-2)


def test_ticks_keep_their_clock_and_origin_and_the_result_pickles():
    real, nominal = machines(11, 2)
    ticks = [np.rint(t * 1e5).astype(np.int64) + 10**14 for t in record(11, real)[1].times]
    spikes = ft.Spikes.from_ticks(ticks, nominal, 10**5)
    fitted = ft.calibrate(spikes, 0.5)
    assert fitted.jitter == pytest.approx(1e-5 / np.sqrt(12), rel=0.1)
    again = pickle.loads(pickle.dumps(fitted))
    assert (again.tem, str(again)) == (fitted.tem, str(fitted))
    assert (again.spikes.clock, again.spikes.origin) == (10**5, Fraction(10**9))
    assert all(map(np.array_equal, again.spikes.times, spikes.times))


def test_a_gap_and_a_silent_beginning():
    real, nominal = machines(12, 2)
    quiet = ft.encode(ft.ToneSignal([0], 0), real, stop=200, jitter=1e-5, seed=0).times
    lively = record(12, real, jitter=1e-5)[1].times
    for gap in (1e3, 1e7):
        times = [np.r_[a - gap, b] for a, b in zip(quiet, lively, strict=True)]
        fitted = ft.calibrate(ft.Spikes(times, nominal), 0.5)
        assert worst_score(fitted, as_channel_0_sees(real, nominal)) < 4
        assert len(fitted.spikes) == sum(map(len, times))


@pytest.mark.parametrize(
    ("x", "channels", "density", "stop", "jitter", "words"),
    [
        (ft.ToneSignal([0], 0), 4, 4, SPAN, 0, "silent or constant.*record an input that varies"),
        (ft.ToneSignal([0], 0), 1, 4, SPAN, 1e-3, "silent or constant"),
        (ft.ToneSignal([0], 0.6), 4, 2, SPAN, 1e-5, "silent or constant"),
        (ft.ToneSignal([0.2], 1e-4), 2, 4, SPAN, 1e-4, "silent or constant"),
        (None, 4, 4, 25, 0, "too short.*record for longer"),
        (None, 4, 4, 2.5, 0, "too short"),
        (None, 1, 0.9, SPAN, 0, "too few spare spikes.*fire faster"),
        (None, 4, 1.1, SPAN, 1e-4, "too few spare spikes"),
        (ft.ToneSignal([0.1, 0.8, 1.3], 0.4), 4, 4, SPAN, 0, "no machine near.*`fmax=`"),
    ],
)
def test_refusals_say_what_to_record(x, channels, density, stop, jitter, words):
    real, nominal = machines(13, channels, density)
    spikes = record(13, real, x, stop, jitter=jitter)[1]
    with pytest.raises(ValueError, match=words):
        ft.calibrate(under(spikes, nominal), 0.5)


def test_bad_arguments():
    tem = ft.TEM(1, 0.5, 2, channels=2)
    x, spikes = record(14, tem, stop=200)
    with pytest.raises(ValueError, match="no spikes"):
        ft.calibrate(ft.Spikes([[], []], tem), 0.5)
    with pytest.raises(ValueError, match="which channel"):
        ft.calibrate(ft.Spikes.from_merged(np.sort(np.concatenate(spikes.times)), tem), 0.5)
    with pytest.raises(ValueError, match="at most 640 parameters"):
        ft.calibrate(ft.Spikes([[1.0]] * 200, ft.TEM(1, 1, 2, 200)), 0.5)
    with pytest.raises(ValueError, match="fmax"):
        ft.calibrate(spikes, 0)
    with pytest.raises(TypeError, match="SampledSignal"):
        ft.calibrate(spikes, 0.5, signal=np.zeros(9))
    with pytest.raises(ValueError, match="one value for each"):
        ft.calibrate(spikes, 0.5, signal=lambda t: 0.0)
    with pytest.raises(ValueError, match="`signal=` is the input"):
        ft.calibrate(spikes, 0.5, signal=lambda t: x(t + 50))
    with pytest.raises(ZeroDivisionError):
        ft.calibrate(spikes, 0.5, signal=lambda t: 1 // 0)


def test_spikes_of_no_machine_are_refused_at_any_scale():
    rng = np.random.default_rng(15)
    for k in range(24):
        times = [np.cumsum(rng.exponential(0.4, 300)) for _ in range(1 + k % 3)]
        delta, bias, fmax = 10.0 ** rng.uniform(-6 * (k % 2) - 1, 6 * (k % 2) + 1, 3)
        tem = (ft.TEM, ft.ASDM)[k // 12](1, delta, bias, len(times))
        with pytest.raises(ValueError, match="cannot calibrate"):
            ft.calibrate(ft.Spikes(times, tem), fmax)
