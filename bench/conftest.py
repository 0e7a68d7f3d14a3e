"""Collects the figures of one run, prints them beside their targets, and draws them."""

import json
import platform
from pathlib import Path

import pytest

from charts import draw

RESULTS = Path(__file__).parent / "results"
FIGURES = []


def pytest_addoption(parser):
    parser.addoption("--soak", action="store_true", help="also run the benchmarks of many minutes")


@pytest.fixture
def soak(request):
    if not request.config.getoption("--soak"):
        pytest.skip("needs --soak")


@pytest.fixture
def note(benchmark):
    """Records a figure, and any target. A missed target is shown, and fails nothing."""

    def record(name, value, *, at_most=None, at_least=None, **series):
        benchmark.extra_info[name] = value
        FIGURES.append(
            {"name": name, "value": value, "at_most": at_most, "at_least": at_least, **series}
        )

    return record


def pytest_terminal_summary(terminalreporter):
    if not FIGURES:
        return
    terminalreporter.section(f"figures on {platform.machine()}")
    for figure in FIGURES:
        value, most, least = figure["value"], figure["at_most"], figure["at_least"]
        target = f"at most {most:g}" if most else f"at least {least:g}" if least else ""
        missed = (most and value > most) or (least and value < least)
        terminalreporter.line(
            f"{figure['name']:64}{value:10.3g}   {target}{'   MISSED' if missed else ''}"
        )
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / "figures.json").write_text(json.dumps(FIGURES, indent=1))
    draw(FIGURES, RESULTS)
    terminalreporter.line(f"figures and charts are in {RESULTS}")
