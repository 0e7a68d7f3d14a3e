import os

import pytest
from hypothesis import settings

from fasttem._cli import main

os.environ.setdefault("MPLBACKEND", "agg")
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
