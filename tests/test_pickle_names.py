"""A new pickle names no private module, so that modules may move."""

import io
import pickle
import typing
from pathlib import Path

import pytest

import fasttem as ft

STORED = sorted((Path(__file__).parent / "fixtures").glob("pickles_*/*.pickle"))
PUBLIC = [getattr(ft, name) for name in ft.__all__ if name != "__version__"]
PROTOCOLS = range(pickle.HIGHEST_PROTOCOL + 1)


def named_in(value, protocol):
    """The package's modules that are asked for while a pickle of `value` is loaded."""
    modules = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    assert type(Reader(io.BytesIO(pickle.dumps(value, protocol))).load()) is type(value)
    return {module for module in modules if module.startswith("fasttem")}


def test_objects_of_every_public_class():
    seen = set()
    for path in STORED:
        stored = pickle.loads(path.read_bytes())[0]
        for value in stored if isinstance(stored, list) else [stored]:
            seen.update(type(value).__mro__)
            home = "fasttem.reference" if path.stem == "signal_estimate" else "fasttem"
            for protocol in (0, pickle.HIGHEST_PROTOCOL):
                assert named_in(value, protocol) == {home}, path
    assert seen >= {value for value in PUBLIC if isinstance(value, type)}


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_the_classes_and_functions_themselves(protocol):
    for value in (*PUBLIC, ft.Measurements.points, ft.TEM.for_signal):
        assert named_in(value, protocol) == {"fasttem"}
    assert named_in(ft.reference.pocs, protocol) == {"fasttem.reference"}


def test_a_function_under_its_earlier_module():
    assert pickle.loads(b"cfasttem._files.files\nload\n.") is ft.load
    assert pickle.loads(b"cfasttem._files.recording\ndecode_file\n.") is ft.decode_file


def test_type_hints_still_resolve():
    assert typing.get_type_hints(ft.Recording)["report"] is ft.Report
    assert typing.get_type_hints(ft.Calibration)["spikes"] is ft.Spikes
    assert typing.get_origin(typing.get_type_hints(ft.Report)["unreliable"]) is list
