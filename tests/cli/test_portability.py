"""The code for Windows, as far as it can be run elsewhere. `make lint` checks its types."""

import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from fedsp.core.errors import FedspError, InputError
from fedsp.storage import files
from fedsp.storage.files import locked


@pytest.fixture
def as_on_windows(monkeypatch):
    for module in (files, files):
        monkeypatch.setattr(module, "sys", SimpleNamespace(platform="win32"))


def test_a_folder_is_held_by_a_file(as_on_windows):
    with locked(Path("state"), "--state"):
        assert Path("state/.fedsp-lock").exists()
        with pytest.raises(InputError, match="in use"), locked(Path("state"), "--state", 0):
            pass
    with locked(Path("state"), "--state", 0):
        pass


def test_a_file_that_is_held_open_is_waited_for(as_on_windows, monkeypatch):
    refusals, replace = iter([True, True, False]), os.replace

    def reluctant(draft, path):
        if next(refusals, True):
            raise PermissionError
        replace(draft, path)

    monkeypatch.setattr(os, "replace", reluctant)
    monkeypatch.setattr(files, "_HELD_OPEN_SECONDS", 0.5)
    files.write_bytes(Path("model"), b"first\n")
    with pytest.raises(FedspError, match="close the program that has it open"):
        files.write_bytes(Path("model"), b"second\n")
    assert Path("model").read_bytes() == b"first\n" and os.listdir() == ["model"]


def test_a_sites_commands_load_without_posix_modules(processes):
    script = (
        "import sys; sys.modules.update(fcntl=None, resource=None);"
        "import fedsp.cli.client, fedsp.cli.checking, fedsp.cli.files, fedsp.cli.deploying"
    )
    processes.start(sys.executable, "-c", script).ends(0)
