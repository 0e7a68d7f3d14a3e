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


def missed(figure):
    value, most, least = figure["value"], figure["at_most"], figure["at_least"]
    return (most is not None and not value <= most) or (least is not None and not value >= least)


@pytest.fixture
def note(benchmark):
    """Records a figure that depends on the hardware. A missed target is only shown."""

    def record(name, value, *, at_most=None, at_least=None, **series):
        benchmark.extra_info[name] = value
        FIGURES.append(
            {"name": name, "value": value, "at_most": at_most, "at_least": at_least, **series}
        )

    return record


@pytest.fixture
def require(note):
    """Records a figure of accuracy, which is the same on any hardware. A missed target fails."""

    def record(name, value, **targets):
        note(name, value, **targets)
        assert not missed(FIGURES[-1]), f"{name} is {value:g}, which misses {targets}"

    return record


def pytest_terminal_summary(terminalreporter):
    if not FIGURES:
        return
    terminalreporter.section(f"figures on {platform.machine()}")
    for figure in FIGURES:
        limits = {"at most": figure["at_most"], "at least": figure["at_least"]}
        target = ", ".join(f"{word} {at:g}" for word, at in limits.items() if at is not None)
        verdict = "   MISSED" * bool(missed(figure))
        terminalreporter.line(f"{figure['name']:64}{figure['value']:10.3g}   {target}{verdict}")
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / "figures.json").write_text(json.dumps(FIGURES, indent=1))
    draw(FIGURES, RESULTS)
    terminalreporter.line(f"figures and charts are in {RESULTS}")
