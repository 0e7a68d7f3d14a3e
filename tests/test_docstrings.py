"""Every public function, class and method describes its parameters and has an example that runs."""

import doctest
import inspect
import re

import pytest
from matplotlib import pyplot

import fasttem as ft


def methods(cls):
    """A class's public methods, inherited ones too, but for those of Python's own classes."""
    for name, member in inspect.getmembers(cls, inspect.isroutine):
        function = getattr(member, "__func__", member)
        ours = (getattr(function, "__module__", None) or "").startswith("fasttem")
        if ours and (not name.startswith("_") or name == "__call__"):
            yield function


def public():
    for module in (ft, ft.reference, ft.plot, ft.dask, ft.neo):
        for name in sorted(set(module.__all__) - {"__version__"}):
            value = getattr(module, name)
            yield value
            if inspect.isclass(value):
                yield from methods(value)


PUBLIC = {f"{value.__module__}.{value.__qualname__}": value for value in public()}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    assert test.examples, "it has no example"
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    failed = runner.run(test).failed
    pyplot.close("all")
    assert not failed


@pytest.mark.parametrize("name", PUBLIC)
def test_parameters_and_result_are_described(name):
    value = PUBLIC[name]
    text = inspect.getdoc(value).partition(">>>")[0]
    if inspect.isclass(value) and issubclass(value, Warning):
        return
    signature = inspect.signature(value)
    headed = re.findall(r"^\*{0,2}(\w+(?:, \*{0,2}\w+)*)(?: :.*)?$", text, re.M)
    described = set(re.findall(r"\w+", " ".join(headed))) | {"self", "cls"}
    # Users get some classes from a function, and never make one.
    if not re.match(r"What `|.*, from `", text):
        assert set(signature.parameters) <= described
    if inspect.isfunction(value) and signature.return_annotation not in (None, "None"):
        assert "\nReturns\n" in text
