"""The last release, installed beside the checkout. What it does is what these tests expect."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.system.compatibility.installation import Installation

ROOT = Path(__file__).parents[3]


@pytest.fixture(scope="session")
def released_source(need, run, tmp_path_factory):
    commit = (ROOT / ".ci/released").read_text().strip()
    git = (need("git"), "-C", ROOT)
    if subprocess.run([*git, "cat-file", "-e", commit], capture_output=True).returncode:
        pytest.fail(
            f"the released commit {commit} is not in this checkout's history; "
            "in a shallow clone, run `git fetch --unshallow`",
            pytrace=False,
        )
    folder = tmp_path_factory.mktemp("released-source")
    run(*git, "archive", "-o", folder / "source.tar", commit)
    run(need("tar"), "-xf", "source.tar", cwd=folder)
    return folder


@pytest.fixture(scope="session")
def released(released_source, run, tmp_path_factory):
    venv = tmp_path_factory.mktemp("released")
    python = venv / "bin/python"
    run(sys.executable, "-m", "venv", "--without-pip", venv)
    install = (sys.executable, "-m", "pip", "--python", python, "install", "-q", "--no-compile")
    run(*install, "-c", released_source / "constraints.txt", released_source)
    return Installation(python)


@pytest.fixture(scope="session")
def today():
    return Installation(Path(sys.executable))
