"""The docs' examples run, in order, page by page; and their links lead somewhere."""

import re
from pathlib import Path

import pytest
from matplotlib import pyplot

import fasttem as ft

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_and_links(page, cli):
    text = page.read_text(encoding="utf-8")
    names = {}
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.M | re.S):
        if language == "python":
            exec(code, names)
        for line in code.splitlines() if language == "sh" else ():
            cli(line.removeprefix("fasttem "))
    pyplot.close("all")
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", re.sub(r"(?s)```.*?```", "", text)):
        assert (page.parent / target).exists()


def test_every_public_name_is_documented():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    for module in (ft, ft.reference, ft.plot, ft.dask, ft.neo):
        for name in set(module.__all__) - {"__version__"}:
            assert name in text
            assert getattr(module, name).__doc__
