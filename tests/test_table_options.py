"""Units, counters, signs, encodings and digits of tables; and that each named remedy works."""

import gzip
import json
import re
import warnings
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

import fasttem as ft
from fasttem import _core
from fasttem._io.text import reading as text_table
from fasttem._io.text.dialect import MISSING, split

pytestmark = pytest.mark.filterwarnings("error::fasttem.FileWarning")

TEM = ft.TEM(1, 1e-3, 2, channels=2)
TONE = ft.ToneSignal([30, 110], 0.4)
TIMES = ft.encode(TONE, TEM, 0, 0.4).times
ROWS = sorted((t, c) for c, times in enumerate(TIMES) for t in times.tolist())
MACHINE = "--delta 1e-3 --bias 2"


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(text_table, "_CHARACTERS", 2001)


def write(header, form, rows=ROWS, encoding="utf-8"):
    text = "\n".join([header, *(form(*row) for row in rows), ""])
    Path("in.csv").write_bytes(text.encode(encoding))
    return "in.csv"


def assert_times(spikes, within=1e-15, expected=TIMES):
    for found, own in zip(spikes.times, expected, strict=True):
        assert np.abs(found + float(spikes.origin) - own).max() <= within


def remedy(told):
    return re.findall(r"--[a-z]+(?: (?:\d+|[munpf]s)\b)?", told)[-1]


def test_seconds_are_never_assumed_in_silence():
    with pytest.warns(ft.FileWarning, match="taken as seconds; to be sure, give `unit=`"):
        assert_times(ft.load(write("time,channel", "{!r},{}".format), TEM))
    assert_times(ft.load("in.csv", TEM, unit="s"))


@pytest.mark.parametrize(("unit", "scale"), [("ms", 1e3), ("us", 1e6), ("ps", 1e12)])
def test_the_unit_that_fits_is_named(cli, unit, scale):
    write("time,channel", lambda t, c: f"{round(t * scale, None if unit == 'ps' else 9)},{c}")
    assert remedy(cli(f"convert in.csv a.spikes {MACHINE}")) == f"--unit {unit}"
    assert "warning" not in cli(f"convert in.csv a.spikes {MACHINE} --unit {unit}")
    assert_times(ft.load("a.spikes"), 1e-12)


def test_the_clock_that_fits_is_named():
    with pytest.warns(ft.FileWarning, match=r"about 1.6e\+07 Hz would fit; give `clock=`"):
        ft.load(write("time,channel", lambda t, c: f"{round(t * 16e6)},{c}"), TEM)


def test_info_shows_how_a_table_was_read(cli):
    write(
        "Zeit (ms);Kanal;µV",
        lambda t, c: f"{t * 1e3:.4f};{c};x".replace(".", ","),
        encoding="cp1252",
    )
    told = cli("info in.csv --time-column zeit --channel-column Kanal")
    for words in ("cp1252, assumed", "';' between", "mark ','", "in ms (from the file)", "'µV'"):
        assert words in told
    facts = json.loads(
        cli(f"info in.csv --time-column 1 --channel-column 2 --encoding cp1252 {MACHINE} --json")
    )
    assert facts["table"]["layout"] == "long: channels from column 'Kanal'"
    assert facts["counts"] == [[len(t) for t in TIMES]]


def test_decode_file_takes_the_options_of_tables():
    write("a,b", lambda t, c: f"{c},{round(t * 1e10) % 2**32}")
    options = {"time_column": 2, "channel_column": "a", "clock": 10**10, "wrap": 32}
    found = ft.decode_file("in.csv", 0.1, 0.3, tem=TEM, fmax=200, rate=1000, **options)
    assert np.abs(found.samples - TONE(0.1 + np.arange(200) / 1000)).max() < 1e-5


@pytest.mark.parametrize("order", ["by time", "by channel", "read out late", "wide", "signed"])
def test_a_counter_wraps(cli, order):
    ticks = [np.rint(t * 4e6).astype(int) + 60_000 for t in TIMES]
    late = 2500 * (order == "read out late")
    rows = sorted((t + late * c, t, c) for c, own in enumerate(ticks) for t in own)
    if order == "by channel":
        rows.sort(key=lambda row: row[2])
    half = 2**15 * (order == "signed")
    write("ticks,channel", lambda _, t, c: f"{(t + half) % 2**16 - half},{c}", rows)
    if order == "wide":
        ticks = [t[:390] for t in ticks]
        write("a,b", lambda a, b: f"{a % 2**16},{b % 2**16}", zip(*ticks, strict=True))
    command = f"convert in.csv a.spikes {MACHINE} --clock 4e6"
    assert remedy(cli(command, 1)) == "--wrap 16"
    assert "warning" not in cli(f"{command} --wrap 16")
    assert_times(ft.load("a.spikes"), expected=[(t - 2 * half) / 4e6 for t in ticks])
    assert "counter of 12 bits" in cli(f"{command} --wrap 12", 1)


def test_disorder_in_a_later_column_is_named():
    ticks = np.rint(np.transpose([t[:390] for t in TIMES]) * 1e6).astype(int)
    ticks[[20, 21], 1] = ticks[[21, 20], 1]
    with pytest.raises(ValueError, match=r"line 23: .* column 'b' is not sorted.*sort the rows"):
        ft.load(write("a,b", "{},{}".format, ticks), TEM, unit="us")


def test_intervals_and_disorder_are_not_taken_for_wraps(cli):
    ticks = np.rint(TIMES[0] * 1e6).astype(int)
    write("us", str, np.diff(ticks, prepend=0)[:, None])
    assert remedy(cli(f"convert in.csv a.spikes {MACHINE}", 1)) == "--intervals"
    cli(f"convert in.csv a.spikes {MACHINE} --intervals")
    assert_times(ft.load("a.spikes"), expected=[ticks / 1e6])
    ticks[[20, 21]] = ticks[[21, 20]]
    write("us", str, ticks[:, None])
    told = cli(f"convert in.csv a.spikes {MACHINE}", 1)
    assert "sort the rows" in told
    assert "--" not in told


@pytest.mark.parametrize(
    "labels", [("!Q", "Q"), ("Q", "*Q"), ("%Q", "Q"), ("!a", "*b"), ("#1", "#2"), ("% a", "b")]
)
def test_a_label_may_begin_like_a_comment(labels):
    def form(t, c):
        return f"{labels[c]},{t!r}" + "\n% a remark, 3\n! another" * (t == ROWS[9][0])

    spikes = ft.load(write("channel,time (s)", form), TEM)
    assert_times(spikes, expected=TIMES if labels[0] < labels[1] else TIMES[::-1])


def test_rows_that_were_commented_out_stay_out():
    assert_times(ft.load(write("channel,t (s)\n#a,0\n//b,0", lambda t, c: f"{'ab'[c]},{t!r}"), TEM))
    assert_times(ft.load(write("t (s),channel\n%0,0\n!0,1", "{!r},{}".format), TEM))


def test_a_name_may_begin_like_a_comment(cli):
    write("% RH,temp", "{},{}".format, [(1.5, 2.5), (2.5, 1.5), (0.5, 2.5)])
    cli("encode in.csv a.spikes --rate 1")
    assert cli("decode a.spikes -").startswith('"% RH",temp\n')


@pytest.mark.parametrize(
    ("encoding", "label"), [("cp1251", "канал"), ("shift_jis", "表示"), ("cp1252", "bæk")]
)
def test_encodings(cli, encoding, label):
    write("t (s),channel", lambda t, c: f"{t!r},{label}{c}", encoding=encoding)
    told = cli("info in.csv")
    assert "read as cp1252" in told
    assert "--encoding" in told
    assert (label in told) == (encoding == "cp1252")
    told = cli(f"info in.csv --encoding {encoding}")
    assert f"'{label}0', '{label}1'" in told
    assert "warning" not in told
    assert "not all in utf-8" in cli("info in.csv --encoding utf8", 1)
    assert "--encoding must be" in cli("info in.csv --encoding rot13", 2)


def test_gzip_is_written(cli):
    cli(f"convert {write('t (s),ch', '{!r},{}'.format)} a.csv.gz {MACHINE}")
    assert np.loadtxt("a.csv.gz", delimiter=",", skiprows=1).tolist() == [[*row] for row in ROWS]
    cli(f"decode a.csv.gz b.tsv.gz {MACHINE} --fmax 200 --start 0.1 --stop 0.3")
    t, x = np.loadtxt("b.tsv.gz", skiprows=1).T
    assert np.abs(x - TONE(t)).max() < 1e-6


def test_gzip():
    packed = gzip.compress(
        Path(write("t (s),ch", "{!r},{}".format, encoding="utf-16")).read_bytes()
    )
    Path("a.csv.gz").write_bytes(packed)
    assert_times(ft.load("a.csv.gz", TEM))
    Path("a.csv.gz").write_bytes(packed[:-99])
    with pytest.raises(ValueError, match="cut short"):
        ft.load("a.csv.gz", TEM)


@pytest.mark.parametrize(
    ("step", "form", "rate"),
    [
        (3, "{:d}", 1 / 3),
        (0.003, "{:.3f}", 1000 / 3),
        (0.07, "{!r}", 100 / 7),
        (1 / 360, "{:.3f}", 360),
        (0.0135, "{:.3f}", 2000 / 27),
    ],
)
@pytest.mark.parametrize("count", [300, 2000])
def test_the_rate_is_that_of_the_times(cli, step, form, rate, count):
    write(
        "time (s),x",
        lambda k: f"{form.format(k * step)},{k % 7}",
        np.arange(count)[:, None].tolist(),
    )
    cli("encode in.csv a.spikes")
    assert json.loads(cli("info a.spikes --json"))["source"]["rate"] == pytest.approx(
        rate, rel=1e-15
    )


def test_structs_with_the_same_field():
    structs = {f"ch{c}": {"times": t, "gain": 2.0, "name": "x"} for c, t in enumerate(TIMES)}
    array = np.array([(t, c) for c, t in enumerate(TIMES)], [("times", object), ("id", object)])
    scipy.io.savemat("a.mat", {"file": structs, "units": array})
    assert_times(ft.load("a.mat", TEM, variable="file", unit="s"))
    assert_times(ft.load("a.mat", TEM, variable="units", unit="s"))
    scipy.io.savemat("a.mat", {f"ch{c}": {"times": t, "peaks": -t} for c, t in enumerate(TIMES)})
    with pytest.raises(ValueError, match="`variable=`"):
        ft.load("a.mat", TEM)
    assert_times(ft.load("a.mat", TEM, variable="times", unit="s"))


def test_mat_7_3():
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        cells = [file.create_dataset(f"#refs#/{c}", data=t[None]).ref for c, t in enumerate(TIMES)]
        file.create_dataset("spikes", data=np.array(cells, h5py.ref_dtype)[:, None])
        file.create_dataset("note", data=np.uint16([[104], [105]])).attrs["MATLAB_class"] = b"char"
        file["elsewhere"] = h5py.ExternalLink("b.mat", "/x")
        file["table/t_ms"], file["table/ch"] = np.transpose(ROWS)[:, None] * [[[1000]], [[1]]]
    with open("a.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert_times(ft.load("a.mat", TEM, variable="spikes", unit="s"))
    assert_times(ft.load("a.mat", TEM, variable="table"))


def test_odd_columns_and_pictures_get_a_message(cli, monkeypatch):
    columns = {"time": TIMES[0], "wave": [[1.0]] * len(TIMES[0])}
    pq.write_table(pa.table(columns), "a.parquet")
    assert "'wave' holds list" in cli(f"convert a.parquet a.spikes {MACHINE}")
    assert_times(ft.load("a.spikes"), expected=TIMES[:1])
    assert "left out" in cli("encode a.parquet b.spikes", 2)
    monkeypatch.setenv("PATH", "")
    assert "use .png" in cli("plot a.spikes a.pgf", 2)
    with pytest.raises(ValueError, match="count from 1"):
        ft.load(write("t,ch", "{},{}".format), TEM, time_column=0)
    with pytest.raises(TypeError, match="`time_column` must be a name"):
        ft.load("in.csv", TEM, time_column=1.5)


DELTA = ft.DeltaModulator(0.05)
EVENTS = ft.encode(TONE, DELTA, 0, 0.2)
SIGNED = [*zip(EVENTS.times[0][20:].tolist(), EVENTS.signs[0][20:].tolist(), strict=True)]


def assert_events(spikes, channel=0):
    assert np.abs(spikes.times[channel] - EVENTS.times[0][20:]).max() < 1e-15
    assert (spikes.signs[channel] == EVENTS.signs[0][20:]).all()


@pytest.mark.parametrize(
    ("header", "up", "down"),
    [
        ("t,sign", "+1", "-1"),
        ("time,Polarity", "1", "0"),
        ("t,p", "ON", "off"),
        ("t,state", "1.0", "-1.0"),
        ("time,channel", "UP", "DOWN"),
        ("", "1", "-1"),
    ],
)
def test_a_column_of_signs(header, up, down):
    write(header, lambda t, sign: f"{t!r},{up if sign > 0 else down}", SIGNED)
    assert_events(ft.load("in.csv", DELTA, unit="s"))


def test_an_up_and_a_down_line():
    def form(t, sign):
        return f"{t!r},{int(sign < 0)},{int(sign > 0)}\n{t + 1e-7!r},0,0"

    assert_events(ft.load(write("time (s),adc_dn,adc_up\n0,0,0", form, SIGNED), DELTA))
    with pytest.raises(ValueError, match="up line and then its down line with `columns=`"):
        ft.load(write("time (s),a,b\n0,0,0", form, SIGNED), DELTA)
    assert_events(ft.load("in.csv", DELTA, columns="b,a"))


def test_signs_that_are_missing_doubtful_or_unused():
    with pytest.raises(ValueError, match="`sign_column=`"):
        ft.load(write("time (s)", "{}".format, SIGNED), DELTA)
    with pytest.raises(ValueError, match="both 0 and −1"):
        ft.load(write("time (s),sign\n0,0", "{},{}".format, SIGNED), DELTA)
    with pytest.warns(ft.FileWarning, match="'sign' is left out"):
        ft.load("in.csv", ft.TEM(1, 1, 2))


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_signs_are_written_and_read_back(cli, suffix):
    cli_machine = "--delta-modulator --step 0.05" * (suffix == "csv")
    EVENTS.save(f"a.{suffix}")
    cli(f"decode a.{suffix} a.npy {cli_machine} --fmax 120 --rate 1000 --start 0.05 --stop 0.15")
    assert np.abs(np.load("a.npy") - TONE(0.05 + np.arange(100) / 1000)).max() < 1e-5


def test_a_range_of_level_crossings_keeps_its_level():
    EVENTS.save("a.parquet")
    rest = ft.load("a.parquet", start=0.041)
    rest.save("b.parquet")
    assert ft.decode(ft.load("b.parquet"), 120)(0.12) == pytest.approx(TONE(0.12), abs=1e-5)
    with pytest.warns(ft.FileWarning, match="middle of a record"):
        rest.save("b.csv")


def test_a_range_in_a_silence_keeps_its_level():
    write("t (s),sign", "{},{}".format, [(1, 1), (2, 1), (3, 1), (5000, -1)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ft.ReconstructionWarning)
        found = ft.decode_file("in.csv", 2500, 2510, tem=DELTA, fmax=0.5)
    assert len(found.samples) == 10
    assert np.abs(found.samples - 0.15).max() <= 0.05


def parsed(text, mark="."):
    data = np.frombuffer(text.encode(), np.uint8)
    whole, fraction, failed = _core.parse_decimals(np.int32([0, len(data)]), data, mark)
    return None if failed == 0 else (int(whole[0]), float(fraction[0]))


DIGITS = st.text("0001234567899", max_size=25)


@given(st.sampled_from(["", "+", "-"]), DIGITS, DIGITS, st.none() | st.integers(-40, 25))
def test_decimals_keep_their_digits(sign, before, after, exponent):
    text = f"{sign}{before}.{after or 0}" + f"e{exponent}" * (exponent is not None)
    exact = Fraction(Decimal(text))
    if abs(exact) >= 2**62:
        assert parsed(text) is None
        return
    whole, fraction = parsed(text.replace(".", ","), ",")
    assert whole == int(exact)
    assert abs(Fraction(fraction) - (exact - whole)) <= abs(exact - whole) * Fraction(1.01 * 2**-53)


def test_floats_come_back_exactly():
    rng = np.random.default_rng(0)
    for value in (rng.uniform(0, 1, 2000) * 10.0 ** rng.integers(-40, 1, 2000)).tolist():
        assert parsed(repr(value)) == parsed(f"{value:.18e}") == (0, value)
    assert not any(map(parsed, ["", ".", "-", "1e", "1e1000", "1.2.3", "0x10", "1 ", "inf"]))


@given(st.text('ab1 ",;\tnN', max_size=12), st.sampled_from(",; \t"))
def test_the_core_splits_cells_as_the_csv_module_does(line, delimiter):
    # The core also takes a quote after a tab as opening.
    line = (
        re.sub('\t *"', '"', f"x{delimiter}{line}") if delimiter in ",;" else f"x{delimiter}{line}"
    )
    columns = _core.split_rows(line.encode(), 0, delimiter, 14, 1)[0]
    expected = ["" if cell.lower() in MISSING else cell for cell in split(line, delimiter)]
    found = [data.tobytes().decode() for _, data in columns]
    if delimiter == " ":
        found = [cell.replace("\t", " ") for cell in found]
    assert found == expected + [""] * (14 - len(expected))


def test_the_advice_on_repeated_ticks_keeps_the_signal():
    tone, clock = ft.ToneSignal(3, 0.5), 2000
    ticks = np.rint(ft.encode(tone, ft.TEM(1, 4e-4, 2), 0, 20).times[0] * clock).astype(int)
    np.savetxt("in.csv", ticks, "%d")
    for call in (ft.Spikes.from_ticks, lambda _, tem, rate: ft.load("in.csv", tem, clock=rate)):
        with pytest.raises(ValueError, match=r"drop neither.*every k-th spike.*delta by k"):
            call([ticks], ft.TEM(1, 4e-4, 2), clock)
    thinned = ft.Spikes.from_ticks([ticks[::3]], ft.TEM(1, 3 * 4e-4, 2), clock)
    t = np.linspace(8, 12, 99)
    assert ft.decode(thinned, 5)(t) == pytest.approx(tone(t), abs=5e-3)
