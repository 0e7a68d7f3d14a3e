"""An output never costs the user another file, or the old file's owner and permissions."""

import os
import sys
from pathlib import Path

import pytest

import fasttem as ft
from cases import FMAX, standard
from fasttem._io.access.paths import open_output

pytestmark = pytest.mark.skipif(
    sys.platform == "win32", reason="needs POSIX descriptors and owners"
)


def test_a_descriptor_that_appends_keeps_what_it_had(tmp_path):
    path = tmp_path / "log"
    path.write_bytes(b"old ")
    with path.open("ab") as log:
        (tmp_path / "link").symlink_to(f"/dev/fd/{log.fileno()}")
        for name in (f"/dev/fd/{log.fileno()}", tmp_path / "link"):
            with open_output(name) as file:
                file.write(b"new ")
    assert path.read_bytes() == b"old new new "


def test_a_redirection_cannot_overwrite_the_input(cli, monkeypatch):
    standard(duration=300).spikes.save("a.spikes", fmax=FMAX)
    before = Path("a.spikes").read_bytes()
    with open("a.spikes") as reading, open("a.spikes", "a") as appending:
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stdin", reading)
            assert "is the input too" in cli("decode - a.spikes --format csv", 2)
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", appending)
            assert "is the input too" in cli("convert a.spikes -", 2)
    assert Path("a.spikes").read_bytes() == before


def test_the_data_are_on_disk_before_the_rename(tmp_path, monkeypatch):
    path, events = tmp_path / "a", []
    path.write_bytes(b"old")

    def sync(descriptor):
        events.append((os.fstat(descriptor).st_size == 5, path.read_bytes()))

    monkeypatch.setattr(os, "fsync", sync)
    with open_output(path) as file:
        file.write(b"newer")
    assert events == [(True, b"old"), (False, b"newer")]


def test_a_replacement_has_the_old_owner_and_permissions_throughout(tmp_path):
    path = tmp_path / ("n" * 250)
    path.touch()
    path.chmod(0o640)
    if os.geteuid() == 0:
        os.chown(path, 4321, 8765)
    old = path.stat()
    with open_output(path) as file:
        during = os.fstat(file.fileno())
    for new in (during, path.stat()):
        assert (new.st_uid, new.st_gid, new.st_mode) == (old.st_uid, old.st_gid, old.st_mode)


def test_an_owner_that_cannot_be_kept_is_told(tmp_path, monkeypatch):
    if os.geteuid():
        pytest.skip("needs a file of another owner")
    path = tmp_path / "a"
    path.touch()
    os.chown(path, 4321, 8765)
    monkeypatch.setattr(os, "chown", lambda *_: None)
    with pytest.warns(ft.FileWarning, match="changes its owner"), open_output(path):
        pass
