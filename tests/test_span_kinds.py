"""Each span has a kind, which is all that programs read; as a tuple it has three values."""

import copy
import pickle
import re
from pathlib import Path

import numpy as np
import pytest

import fasttem as ft
from cases import FMAX, all_kinds, run_stream, standard
from fasttem import _core, _report

pytestmark = pytest.mark.filterwarnings("ignore::fasttem.ReconstructionWarning")
WITH_GAP = ["start", "too_few", "end"]


def with_gap():
    case = standard()
    return ft.Spikes([t[(t < 1500) | (t > 1560)] for t in case.times], case.tem)


def test_every_path_gives_kinds(tmp_path):
    spikes = with_gap()
    assert all_kinds(ft.decode(spikes, FMAX).report) == WITH_GAP
    stream = ft.StreamDecoder(spikes.tem, FMAX, 1, start=-3)
    run_stream(stream, [spikes])
    assert all_kinds(stream.report) == WITH_GAP
    spikes.save(tmp_path / "a.spikes", fmax=FMAX)
    assert all_kinds(ft.decode_file(tmp_path / "a.spikes").report) == WITH_GAP
    assert all_kinds(ft.decode_file(tmp_path / "a.spikes", 1520, 2000).report) == ["too_few"]
    t = np.r_[0:300:0.5, 360:600:0.5]
    points = ft.Measurements.points(t, standard().truth(t))
    assert all_kinds(ft.decode(points, FMAX, method="banded").report) == WITH_GAP


def test_a_span_is_three_values():
    span = ft.decode(with_gap(), FMAX).report.unreliable[1]
    start, stop, reason = span
    assert span == (start, stop, reason) == (span.start, span.stop, span.reason)
    assert hash(span) == hash((start, stop, reason))
    assert span._asdict() == {"start": start, "stop": stop, "reason": reason}
    assert repr(span) == f"Span(start={start!r}, stop={stop!r}, reason={reason!r})"
    with pytest.raises(AttributeError):
        span.kind = "end"


def test_copies_keep_the_kind_whatever_the_words():
    span = ft.decode(with_gap(), FMAX).report.unreliable[1]._replace(reason="end of the record")
    copies = [pickle.loads(pickle.dumps(span, protocol)) for protocol in (0, 2, 5)]
    for other in (span, copy.copy(span), copy.deepcopy(span), *copies):
        assert (other, other.kind) == (span, "too_few")


def test_the_verdict_does_not_depend_on_the_words(tmp_path, monkeypatch):
    for kind, other in (("start", "too_few"), ("end", "too_few"), ("too_few", "end")):
        monkeypatch.setitem(_report._WORDS, kind, _report._FITTED_WORDS[other])
    with_gap().save(tmp_path / "a.spikes", fmax=FMAX)
    head = ft.decode_file(tmp_path / "a.spikes", 0, 1000).report
    assert (head.ok, all_kinds(head)) == (True, ["start"])
    assert not ft.decode_file(tmp_path / "a.spikes", 1000, 2000).report.ok
    assert np.isinf(ft.decode(with_gap(), FMAX).uncertainty(1530))


@pytest.mark.parametrize("tem", [ft.TEM(1, 1, 2), ft.ASDM(1, 1, 2), ft.DeltaModulator(1), None])
def test_every_kind_is_worded_for_every_input(tem):
    for kind in _core.REASONS:
        for fitted in (False, True):
            reason = _report._reason(kind, tem, fitted=fitted)
            assert reason.startswith(_report.cause_of(kind, tem))
            assert not re.search(r"[{}]|None", reason)
            assert not (fitted and "calibrate" in reason)
            assert tem or "spike" not in reason
    assert "as large as the signal" in _report._reason("swamped", tem)


def test_the_docs_list_every_kind():
    text = (Path(__file__).parent.parent / "docs" / "api.md").read_text(encoding="utf-8")
    table = text.partition("## Kinds of span")[2].partition("\n## ")[0]
    assert set(re.findall(r'`"(\w+)"`', table)) == set(_core.REASONS)
