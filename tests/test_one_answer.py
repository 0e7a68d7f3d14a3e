"""Every path gives one verdict, cause and level on the same spikes, whatever their units."""

import numpy as np
import pytest

import fasttem as ft
from cases import FMAX, bank, chord, decibels, decibels_of_shape, flawed, kinds, run_stream, trusted
from records import random_record, random_verdict

pytestmark = pytest.mark.filterwarnings("ignore::fasttem.ReconstructionWarning")
PERIOD, DURATION = 100, 3000
TRUTH = chord(5, period=PERIOD)
INNER = np.arange(200, DURATION - 200, 0.7)
MACHINES = {
    "one channel": ft.TEM(1, 0.2713, 2),
    "bank": bank(4, 4.13),
    "leaky bank": flawed(bank(4, 4.13), leak=0.02, refractory=0.03),
    "ASDM": ft.ASDM(1, 0.2213, 2),
    "DeltaModulator": ft.DeltaModulator(1 / 64),
    "BipolarTEM": ft.BipolarTEM(1, 0.0071),
}
# How the spikes are made, what the decoder is told, and the kinds of span to expect.
NOISES = {
    "stated jitter": ({"jitter": 1e-5}, {"jitter": 1e-5}, set()),
    "1.6 times the stated": ({"jitter": 1.6e-5}, {"jitter": 1e-5}, set()),
    "4 times the stated": ({"jitter": 4e-5}, {"jitter": 1e-5}, {"unstated_noise"}),
    "unstated jitter": ({"jitter": 1e-5}, {}, {"unstated_noise"}),
    "jitter, auto": ({"jitter": 1e-5}, {"jitter": "auto"}, set()),
    "interval noise, auto": ({"noise": 1e-4}, {"jitter": "auto"}, set()),
}


def reports(spikes, **options):
    made = {
        "blocks": ft.decode(spikes, FMAX, **options).report,
        "period": ft.decode(spikes, FMAX, period=PERIOD, **options).report,
    }
    for name, latency in {"stream": None, "low latency": 40}.items():
        stream = ft.StreamDecoder(spikes.tem, FMAX, 1, latency=latency, **options)
        run_stream(stream, [spikes])
        made[name] = stream.report
    return made


def assert_one_answer(made, expected, level=None):
    for path, report in made.items():
        assert kinds(report) == expected, path
        assert report.ok == (not expected), path
        for name, size in (level or {}).items():
            assert getattr(report, name) == pytest.approx(size, rel=0.15), path


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("machine", MACHINES)
def test_noise(machine, noise):
    errors, options, expected = NOISES[noise]
    spikes = ft.encode(TRUTH.signal(), MACHINES[machine], 0, DURATION, seed=1, **errors)
    assert_one_answer(reports(spikes, **options), expected, errors)


@pytest.mark.parametrize("machine", MACHINES)
def test_a_lattice_counts_as_a_clock(machine):
    clocked = ft.encode(TRUTH.signal(), MACHINES[machine], 0, DURATION, clock=100_003)
    signed = {"signs": clocked.signs} if machine in ("DeltaModulator", "BipolarTEM") else {}
    spikes = ft.Spikes(clocked.times, clocked.tem, **signed)
    assert_one_answer(reports(spikes), set(), {"jitter": 1 / 100_003 / np.sqrt(12)})


@pytest.mark.parametrize("options", [{}, {"jitter": "auto"}, {"jitter": 1e-6}], ids=str)
@pytest.mark.parametrize("flaw", ["mismatch", "leak", "refractory", "skew"])
@pytest.mark.parametrize("channels", [4, 8])
def test_a_wrong_machine(channels, flaw, options):
    tem = bank(channels, 1.03 * channels)
    real = flawed(tem, **{flaw: 0.005})
    times = ft.encode(TRUTH.signal(), real, 0, DURATION, jitter=1e-6, seed=2).times
    assert_one_answer(reports(ft.Spikes(times, tem), **options), {"wrong_machine"})


@pytest.mark.parametrize("duration", [100, 400])
def test_short_records_and_listed_integrals_agree_with_spikes(duration):
    tem = MACHINES["one channel"]
    spikes = ft.encode(TRUTH.signal(), tem, 0, duration, noise=1e-4, seed=3)
    for options, expected in (({"jitter": "auto"}, set()), ({}, {"unstated_noise"})):
        made = {m: ft.decode(spikes, FMAX, method=m, **options).report for m in ("dense", "banded")}
        assert_one_answer(made, expected, {"noise": 1e-4})
        t = spikes.times[0]
        listed = ft.Measurements.integrals(t[:-1], t[1:], 2 * tem.delta[0] - 2 * np.diff(t))
        assert_one_answer({"listed": ft.decode(listed, FMAX, **options).report}, expected)


@pytest.mark.parametrize("errors", [{"jitter": 1e-4}, {"noise": 0.025}, {"clock": 1000}], ids=str)
@pytest.mark.parametrize("channels", [1, 4])
def test_bias_time_and_amplitude_change_the_result_only_accordingly(channels, errors):
    tem = bank(channels, 4.1337)
    times = ft.encode(TRUTH.signal(), tem, 0, 2 * DURATION, seed=4, **errors).times

    def decoded(shift=0, second=1, volt=1):
        same = ft.TEM(second, volt * tem.delta, volt * (tem.bias + shift))
        spikes = ft.Spikes([second * t for t in times], same)
        x = ft.decode(spikes, FMAX / second, jitter="auto")
        assert x.report.ok
        level = np.hypot(x.report.jitter / second, x.report.noise)
        return x(second * INNER) / volt + shift, level

    usual, level = decoded()
    error = np.sqrt(np.mean((usual - TRUTH(INNER)) ** 2))
    for change in ({"shift": -2}, {"shift": 300}, {"second": 3e-7}, {"volt": 7e4}):
        found, its_level = decoded(**change)
        # The blocks may be cut elsewhere, and then let in other noise from beyond the band.
        assert np.sqrt(np.mean((found - usual) ** 2)) < 0.5 * error, change
        assert np.sqrt(np.mean((found - TRUTH(INNER)) ** 2)) == pytest.approx(error, rel=0.05), (
            change
        )
        assert its_level == pytest.approx(level, rel=0.02), change


@pytest.mark.parametrize(
    "tem", [ft.TEM(1e-4, 1, 2), ft.DeltaModulator(1 / 16), ft.BipolarTEM(1e-4, 0.05)], ids=repr
)
def test_rounding_that_repeats_does_not_average_out(tem):
    sine, t = ft.ToneSignal(1000, 0.8), np.arange(80) / 80_000
    x = ft.decode(ft.encode(sine, tem, 0, 0.3, clock=10**7), 4000, period=1e-3)
    assert x.report.snr == pytest.approx(decibels(sine(t), x(t)), abs=6)


@pytest.mark.parametrize("jitter", ["auto", 3e-6])
@pytest.mark.parametrize(("hertz", "step"), [(20, 0.02), (2, 0.002), (0.5, 0.0005)])
def test_level_crossings_of_a_slow_signal_know_their_error(hertz, step, jitter):
    sine = ft.ToneSignal(hertz, 1, -np.pi / 2)
    events = ft.encode(sine, ft.DeltaModulator(step), 0, 7.5, jitter=3e-6, seed=0)
    x, t = ft.decode(events, 50, jitter=jitter), np.linspace(1, 6.5, 3001)
    t = t[trusted(x.report, t)]
    assert len(t) > 2500
    assert x.report.jitter == pytest.approx(3e-6, rel=0.15)
    assert x.report.snr == pytest.approx(decibels(sine(t), x(t)), abs=4)


@pytest.mark.parametrize("clock", [3e6, 6.25e6, 7e6, 24e6])
def test_printed_digits_do_not_hide_a_coarser_clock(clock):
    tem = ft.ASDM(1e-4, 0.2, 2)
    edges = ft.encode(ft.ToneSignal(1000, 0.5), tem, 0, 0.02).times[0]
    printed = np.round(np.round(edges * clock) / clock, 9)
    report = ft.decode(ft.Spikes([printed], tem), 4000).report
    assert report.ok
    assert report.jitter == pytest.approx(1 / clock / np.sqrt(12), rel=0.15)


@pytest.mark.parametrize("duration", [80, 3000])
def test_a_result_below_0_db_is_not_ok(duration):
    faint = ft.ToneSignal([0.1, 0.37], 1e-3)
    spikes = ft.encode(faint, ft.TEM(1, 0.25, 2), 0, duration, jitter=3e-3, seed=0)
    for jitter in (3e-3, "auto"):
        assert kinds(ft.decode(spikes, FMAX, jitter=jitter).report) == {"swamped"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "kind"),
    [
        (4002325, "misfit"),  # a lost spike that heavy noise hides from the fit
        (4010047, "misfit"),  # one that only the fit's own noise level shows
        (5004185, "misfit"),  # one that a fit hides in a swing beyond the bias
        (5002449, "swamped"),  # jitter that passes for interval noise in a short record
        (5002674, "wrong_machine"),  # a mismatch that passes for a drift
        (7010105, "swamped"),  # a clock's rounding that passes for interval noise
        (4011905, "swamped"),  # an ASDM's idle tones under a coarse clock
        (4014291, "wrong_machine"),  # a mismatch that passes for a tone at the blind spot
        (9048207, "blind_spot"),  # a mismatch that passes for a tone there, and for interval noise
    ],
)
def test_faults_that_pass_for_noise_or_signal_are_reported(seed, kind):
    assert kind in random_verdict(seed).kinds


@pytest.mark.parametrize("seed", [8002095, 7019958])
def test_a_mismatch_near_a_blind_spot_is_not_too_sure(seed):
    assert not random_verdict(seed).too_sure


@pytest.mark.parametrize("seed", [45882, 53554])
def test_both_noises_are_found_at_a_blind_spot(seed):
    _, signal, spikes, options, t = random_record(seed)
    found = ft.decode(spikes, FMAX, **options)
    assert found.report.jitter > 0
    assert found.report.noise > 0
    t = t[trusted(found.report, t)]
    assert found.report.snr == pytest.approx(decibels(signal(t), found(t)), abs=4)


def test_random_records_are_seldom_too_sure():
    verdicts = [random_verdict(seed) for seed in range(150)]
    assert sum(verdict.ok for verdict in verdicts) > 75
    assert sum(verdict.too_sure for verdict in verdicts) <= 2
    assert not any(v.blames_the_machine for v in verdicts if v.labels["flaw"] == "none")


def test_unequal_dead_times_are_not_corrected_by_a_large_shared_one():
    x, t = ft.ToneSignal(0.05, 1), np.arange(128, 1372, 0.7)
    nominal = ft.TEM(1, 3 / 16, 2, initial=[-0.1, 0, 0.13])
    real = nominal._replace(refractory=[0.0017, 0.0019, 0.0022])
    found = ft.decode(ft.Spikes(ft.encode(x, real, 0, 1500).times, nominal), FMAX)
    assert kinds(found.report) == {"wrong_machine"}
    assert decibels_of_shape(x(t), found(t)) > 45


@pytest.mark.parametrize("sweep", [0.2063, 0.21, 0.22, 0.23, 0.24, 0.25])
def test_a_bank_that_slows_down_to_its_blind_spot_does_as_well_in_any_unit_of_time(sweep):
    n, t = np.arange(3583), np.arange(178, 4122, 0.61)
    chirp = ft.SampledSignal(0.85 * np.sin(sweep * np.pi * n * n / n.size), FMAX / 0.6)
    tem = ft.ASDM(1, [1.0457, 1.0241, 1.0316], 2, initial=[-0.8367, -0.0748, 0.8194])
    times = ft.encode(chirp, tem, 50, 4250, noise=7.3e-4, seed=103).times
    for unit in (1, 0.7, 3.7e-6):
        spikes = ft.Spikes([a * unit for a in times], tem._replace(kappa=unit))
        found = ft.decode(spikes, FMAX / unit, jitter="auto")
        assert decibels(chirp(t), found(t * unit)) > 51.5


def test_a_right_machine_is_not_corrected_near_a_blind_spot():
    ramp, t = ft.SampledSignal(np.linspace(-0.85, 0.85, 3583), FMAX / 0.6), np.arange(178, 4122)
    tem = ft.TEM(1, 16 / 3, 4, initial=[-3.3286, -1.3179, 1.5933, 3.4916])
    spikes = ft.encode(ramp, tem, 50, 4250, jitter=1.53e-3, seed=464)
    assert decibels(ramp(t), ft.decode(spikes, FMAX, jitter=1.53e-3)(t)) > 30


@pytest.mark.parametrize("seed", [0, 1, 3])
def test_a_clock_is_found_from_a_few_clicks_in_silence(seed):
    clicks = np.zeros(3600)
    clicks[np.random.default_rng(seed).integers(200, 3400, 12)] = 0.8
    spikes = ft.encode(ft.SampledSignal(clicks, FMAX / 0.6), bank(seed=seed), 0, 4200, clock=225)
    report = ft.decode(spikes, FMAX, jitter="auto").report
    assert report.jitter == pytest.approx(1 / 225 / np.sqrt(12), rel=0.15)
