"""The edges of a pulse-width modulator."""

import pickle

import numpy as np
import pytest
from scipy.optimize import brentq

import fasttem as ft
from cases import chord

X = chord()
SHARES = {"start": (0, 1), "centre": (-0.5, 0.5), "end": (-1, 0)}
FORMS = [(align, natural) for align in SHARES for natural in (False, True)]


def edges(x, frequency, align, natural, anchors):
    """Each pulse's two edges, without those at which it is empty or meets the next."""

    def edge(k, share):
        def excess(d):
            return d - np.clip((1 + x((k + natural * share * d) / frequency)) / 2, 0, 1)

        return k + share * brentq(excess, 0, 1, xtol=1e-15)

    places, counts = np.unique(
        [edge(k, share) for k in anchors for share in SHARES[align]], return_counts=True
    )
    return places[counts % 2 == 1] / frequency


@pytest.mark.parametrize(("align", "natural"), FORMS)
@pytest.mark.parametrize("clipped", [False, True])
def test_edges_are_where_the_duty_puts_them(align, natural, clipped):
    x = ft.ToneSignal(0.11, 1.4, 1.3) if clipped else X.signal()
    spikes = ft.encode(x, ft.PWM(2.3, natural=natural, align=align), 0.02, 15)
    expected = edges(x, 2.3, align, natural, range(1, 38))
    assert spikes.times[0] == pytest.approx(expected[expected < 15], abs=1e-12, rel=0)
    assert spikes.first_sign == (1,)
    assert (len(spikes) < 50) == clipped


@pytest.mark.parametrize(("align", "natural"), FORMS)
@pytest.mark.parametrize("frequency", [0.013, 3.7])
def test_a_stream_gives_the_same_edges_however_it_is_cut(align, natural, frequency):
    samples = 1.2 * np.sin(np.arange(2500) / 150)
    tem = ft.PWM(frequency, natural=natural, align=align)

    def streamed(cuts):
        encoder, parts = ft.StreamEncoder(tem, 1), []
        for chunk in np.split(samples, cuts):
            parts.append(encoder.push(chunk))
            encoder = pickle.loads(pickle.dumps(encoder))
        return np.concatenate([s.times[0] + float(s.origin) for s in (*parts, encoder.flush())])

    assert np.array_equal(streamed([]), streamed([1, 300, 777, 2000]))
    (whole,) = ft.encode(ft.SampledSignal(samples, 1), tem).times
    assert np.abs(streamed([]) - whole).max() < 1e-10


def test_jitter_and_a_clock_move_the_edges():
    x, tem = ft.ToneSignal(0.1, 0.5), ft.PWM(4, align="centre")
    (exact,) = ft.encode(x, tem, 0, 500.2).times
    (shaken,) = ft.encode(x, tem, 0, 500.2, jitter=1e-4, seed=1).times
    assert np.std(shaken - exact) == pytest.approx(1e-4, rel=0.05)
    assert ft.encode(x, tem, 0, 500.2, clock=999).times[0] == pytest.approx(
        np.rint(exact * 999) / 999, abs=1e-12, rel=0
    )


@pytest.mark.parametrize(
    ("tem", "options", "words"),
    [
        (ft.PWM(), {}, "needs the carrier"),
        (ft.PWM(4), {}, "needs the carrier"),
        (ft.PWM(4, align="end"), {"noise": 0.1}, "no meaning"),
        (ft.PWM(4, align="end"), {"clock": 5}, "slower"),
        (ft.PWM(1e60, align="end"), {}, "over the limit"),
        (ft.PWM(1e-60, align="end"), {}, "far too low"),
    ],
)
def test_what_cannot_be_encoded_is_refused(tem, options, words):
    with pytest.raises(ValueError, match=words):
        ft.encode(X.signal(), tem, 0, 10, **options)
    with pytest.raises(ValueError, match=words):
        ft.StreamEncoder(tem, 1, **options)


@pytest.mark.parametrize("level", [0, 1])
def test_a_line_s_level_gives_the_first_sign(level, tmp_path):
    rows = "".join(f"{k},{(level + k) % 2}\n" for k in range(6))
    (tmp_path / "line.csv").write_text("Time [s],PWM\n" + rows)
    spikes = ft.load(tmp_path / "line.csv", ft.PWM())
    assert (spikes.times[0].tolist(), spikes.first_sign) == ([1, 2, 3, 4, 5], (1 - 2 * level,))
