import os
import shutil
import signal
import subprocess
from contextlib import contextmanager

import pytest
from hypothesis import settings

from fasttem._cli import main

os.environ.setdefault("MPLBACKEND", "agg")
# A run in the background inherits an ignored Ctrl-C, for which some tests would wait for hours.
signal.signal(signal.SIGINT, signal.default_int_handler)
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=150
)
settings.load_profile("seeded")


@pytest.fixture
def cli(tmp_path, monkeypatch, capfd):
    """Runs the command line in a fresh folder, checks its status, and gives all that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(command, status=0):
        capfd.readouterr()
        try:
            found = main(command.split())
        except SystemExit as stop:
            found = stop.code
        printed = "".join(capfd.readouterr())
        assert found == status, printed
        return printed

    return run


@pytest.fixture(scope="session")
def simulate(tmp_path_factory):
    """Gives a function that runs ngspice, and only once for a command that several tests need."""
    made = {}

    def run(*words):
        if not shutil.which("ngspice"):
            pytest.skip("needs ngspice")
        output = words[words.index("-r") + 1]
        if words not in made:
            subprocess.run(words, check=True, capture_output=True)
            made[words] = shutil.copy(output, tmp_path_factory.mktemp("ngspice"))
        shutil.copy(made[words], output)

    return run


@pytest.fixture
def file_size_limit():
    """Gives a context in which a write fails, as on a full disk, where a file passes a size."""
    resource = pytest.importorskip("resource")

    @contextmanager
    def limited(size):
        before = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)

    return limited
