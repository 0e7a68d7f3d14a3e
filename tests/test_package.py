import importlib.metadata
import importlib.util
import os
import subprocess
import sys

import numpy as np
import pytest

import fasttem as ft
from cases import FMAX, standard
from fasttem._extras import require


def python(code, **env):
    command = [sys.executable, "-c", code]
    return subprocess.run(
        command, capture_output=True, text=True, env=os.environ | env, timeout=120
    )


def test_import_loads_only_numpy():
    code = """
import sys, numpy
before = set(sys.modules)
import fasttem
print(*{name.split('.')[0] for name in set(sys.modules) - before} - set(sys.stdlib_module_names))
"""
    assert set(python(code).stdout.split()) - {"numpy"} == {"fasttem"}


def test_version_is_that_of_the_package():
    assert ft.__version__ == importlib.metadata.version("fasttem")


@pytest.mark.skipif(
    not importlib.util.find_spec("fasttem._core_baseline"), reason="built for this processor only"
)
def test_baseline_can_be_forced_and_agrees(tmp_path):
    case = standard()
    case.spikes.save(tmp_path / "a.spikes")
    code = f"""
import fasttem as ft, numpy as np
ft.show_config()
spikes = ft.load({str(tmp_path / "a.spikes")!r})
np.save({str(tmp_path / "a.npy")!r}, ft.decode(spikes, 0.5)(np.arange(200, 3800)))
"""
    assert "instruction set: baseline" in python(code, FASTTEM_ISA="baseline").stdout
    ours = ft.decode(case.spikes, FMAX)(np.arange(200, 3800))
    assert np.abs(np.load(tmp_path / "a.npy") - ours).max() < 1e-8


def test_unknown_instruction_set_is_named():
    assert "FASTTEM_ISA=sse9" in python("import fasttem", FASTTEM_ISA="sse9").stderr


def test_missing_extra_gives_its_install_line():
    with pytest.raises(ModuleNotFoundError, match=r'pip install "fasttem\[neo\]"'):
        require("no_such_module", "neo")


def test_reprs_say_what_they_are():
    case = standard()
    assert "channels=4" in repr(case.tem)
    assert str(len(case.spikes)) in repr(case.spikes)
    assert "report ok" in repr(ft.decode(case.spikes, FMAX))
    assert "latency" in repr(ft.StreamDecoder(case.tem, FMAX, 1))
