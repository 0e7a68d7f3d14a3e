"""The pages' examples run, in order, page by page; and the API's page names all that is public.

The gallery's scripts are run by the site's build, which also checks the links to headings.
"""

import argparse
import re
import runpy
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from matplotlib import pyplot

import fasttem as ft
from fasttem._cli.parser import make_parser
from fasttem._codec.options import OPTIONS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Commands that install, build or test the project. `.ci/run` does these jobs itself.
BUILDING = {"python3", "pip", "pytest", "cmake", "sphinx-build"}
MODULES = ("reference", "plot", "dask", "neo")


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def table(path, header, *columns):
    np.savetxt(path, np.transpose(columns), "%.12g", ",", header=header, comments="")


def audio(path):
    soundfile.write(path, np.random.default_rng(0).uniform(-0.5, 0.5, 4000), 8000)


def spike_times(path):
    ft.encode(ft.ToneSignal([0.1, 0.4], 0.4), ft.TEM(1, 0.5, 2), stop=600).save(path)


def beats(path):
    rate = ft.ToneSignal([0, 0.1, 0.25], [1.2, 0.07, 0.04])
    table(path, "time (s)", ft.encode(rate, ft.PulseRate(), stop=600, clock=360).times[0])


def pwm(path):
    edges = ft.encode(ft.ToneSignal(997, 0.5), ft.PWM(62_500, align="end"), stop=0.02).times[0]
    samples = np.rint(24e6 * np.r_[0, edges])
    table(path, "Sample,PWM", samples, np.arange(len(samples)) % 2)


def scope(path):
    edges = ft.encode(ft.ToneSignal(1000, 0.5), ft.ASDM(1e-4, 0.2, 2), 0, 0.02).times[0]
    t = np.sort(np.r_[edges - 1e-7, edges + 1e-7])
    table(path, "time (s),out", t, 3.3 * (np.searchsorted(edges, t) % 2))


def motor(path):
    # Steps per second, with a near stop and an abrupt start.
    t = np.arange(0, 3, 1e-5)
    rate = np.interp(t, [0, 1, 1.1, 1.12, 3], [1600, 1600, 150, 5000, 5000])
    count = np.cumsum(rate) * 1e-5
    steps = np.interp(np.arange(1, count[-1]), count, t).round(5)
    t = np.sort(np.r_[0, steps, steps + 1e-5])
    table(path, "time (s),STEP,DIR", t, np.arange(len(t)) % 2, np.ones(len(t)))


def wheel(path):
    t = np.arange(40_000) / 10_000
    count = np.floor(100 * t + 10 * np.sin(np.pi * t)).astype(int)
    table(path, "time (s),A,B", t, (count + 1) // 2 % 2, count // 2 % 2)


# Stand-ins for the files that a reader brings.
INPUTS = {
    "in.wav": audio,
    "in.csv": spike_times,
    "beats.csv": beats,
    "pwm.csv": pwm,
    "scope.csv": scope,
    "motor.csv": motor,
    "wheel.csv": wheel,
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, cli, simulate):
    shutil.copytree(ROOT / "docs/examples", "docs/examples")
    names = {}
    for language, code in re.findall(
        r"^```(python|sh|console)\n(.*?)^```", read(page), re.M | re.S
    ):
        for name, make in INPUTS.items():
            if f" {name}" in code and not Path(name).exists():
                make(name)
        if language == "python":
            exec(code, names)
            continue
        for line in code.splitlines():
            program, *words = shlex.split(line, comments=True)
            if program == "fasttem":
                assert "not ok" not in cli(" ".join(words))
            elif program == "ngspice":
                simulate(program, *words)
            else:
                assert program in BUILDING
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", re.sub(r"(?s)```.*?```", "", read(page))):
        assert (page.parent / target).exists()


def test_machines_of_your_own():
    runpy.run_path(ROOT / "docs/examples/own_machines.py")


def unlisted(text):
    """Give the public names, and the report's fields, that have no entry of their own."""
    names = {*ft.__all__, *MODULES} - {"__version__"}
    fields = {name for name in vars(ft.Report()) if not name.startswith("_")}
    return (names ^ set(re.findall(r"^   (\w+)$", text, re.M))) | (
        fields - set(re.findall(r"`\.(\w+)`", text))
    )


def test_the_api_names_everything():
    assert not unlisted(read("docs/api.md"))
    for module in (ft, *(getattr(ft, name) for name in MODULES)):
        for name in set(module.__all__) - {"__version__"}:
            assert getattr(module, name).__doc__


@pytest.mark.parametrize(("entry", "name"), [("\n   decode\n", "decode"), ("`.drift`", "drift")])
def test_a_missing_entry_is_noticed(entry, name):
    assert unlisted(read("docs/api.md").replace(entry, f"\nThe word {name} is no entry.\n")) == {
        name
    }


def test_the_command_line_page_names_every_command_and_decoder_flag():
    text = read("docs/command-line.md")
    (commands,) = [a for a in make_parser()._actions if isinstance(a, argparse._SubParsersAction)]
    assert set(commands.choices) == set(re.findall(r"^\| `([a-z]+)[ `]", text, re.M))
    for name, option in OPTIONS.items():
        if option.help:
            assert f"`{option.flag or '--' + name.replace('_', '-')}`" in text
