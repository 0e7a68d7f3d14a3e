"""The package's imports point down and form no circle, counting those inside functions."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import fasttem

ROOT = Path(fasttem.__file__).parent
# From the top down. A module imports only from its own layer and those below. It belongs to the
# layer that names it, or else to that of its package.
LAYERS = [
    {"__main__", "_cli", "_paper", "plot", "dask", "neo", "reference", "_stream_encoder"},
    {"_io"},
    {"_io.signals"},
    {"_io.decoding", "_io.tables", "_io.spikefile"},
    {"_io.header"},
    {"_codec", "_measure", "_stream_base"},
    {"_calibration", "_spikes", "_signals", "_report", "_span", "_measurements", "_part"},
    {"_machines"},
    {"_io.formats"},
    {"_io.text"},
    {"_io.format"},
    {"_io.audio", "_io.columns"},
    {"_io.access"},
    {"_core", "_cpu", "_checks", "_limits", "_errors", "_extras", "_config"},
    {"_moved", "_pickle_names"},
]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in ROOT.rglob("*.py")
}


def imported_by(module):
    """Give the modules of the package that one imports, anywhere in its text."""
    is_package = module == "__init__" or ROOT.joinpath(*module.split(".")).is_dir()
    package = [] if module == "__init__" else module.split(".")[: None if is_package else -1]
    for node in ast.walk(SOURCES[module]):
        if isinstance(node, ast.Import):
            assert not any(alias.name.startswith("fasttem") for alias in node.names), module
        if isinstance(node, ast.ImportFrom):
            assert node.level or not node.module.startswith("fasttem"), module
            base = package[: len(package) - node.level + 1] + (node.module or "").split(".")
            base = [part for part in base if part]
            for alias in node.names if node.level else ():
                inner = ".".join([*base, alias.name])
                yield inner if inner in SOURCES else ".".join(base) or "__init__"


def layer_of(module):
    if module == "__init__":
        return -1
    assert module, "a module has no layer"
    found = [k for k, layer in enumerate(LAYERS) if module in layer]
    return found[0] if found else layer_of(module.rpartition(".")[0])


def test_no_circle():
    graph = {module: set(imported_by(module)) - {module} for module in SOURCES}
    assert "_io.formats.vcd" in graph["_io.formats.registry"]
    assert "_io.formats.registry" in graph["_io.opening"], "an import inside a function is missed"
    TopologicalSorter(graph).prepare()


def test_imports_point_down():
    upward = [(a, b) for a in SOURCES for b in imported_by(a) if layer_of(b) < layer_of(a)]
    assert not upward


def test_formats_know_no_machines():
    formats = [module for module in SOURCES if layer_of(module) >= layer_of("_io.formats")]
    assert "_io.text.reading" in formats
    assert not [(a, b) for a in formats for b in imported_by(a) if b.startswith("_machines")]


def test_only_the_command_line_names_flags():
    named = [
        (module, node.value)
        for module, tree in SOURCES.items()
        for node in ast.walk(tree)
        if not module.startswith("_cli")
        and isinstance(node, ast.Constant)
        and isinstance(node.value, str)
        and re.search(r"\s--[a-z]{2}|--[a-z][a-z-]+\s", node.value)
    ]
    assert not named
