"""A Debian root with nothing of the project in it, from the mirror that apt already uses."""

import fcntl
import os
import shutil
import sys
import tempfile
from pathlib import Path

import pytest

from tests.support.debian import RELEASE, mirror
from tests.support.tools import ROOT, output_of

CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "tinyipfix-debian-root"


@pytest.fixture(scope="session")
def debian():
    CACHE.parent.mkdir(exist_ok=True)
    with open(f"{CACHE}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # tests run side by side
        if not CACHE.exists():
            building = tempfile.mkdtemp(dir=CACHE.parent)
            output_of("debootstrap", "--variant=minbase", RELEASE, building, mirror())
            os.chmod(building, 0o755)
            for path in Path(building, "var/cache/apt/archives").glob("*.deb"):
                path.unlink()
            os.rename(building, CACHE)
    return CACHE


@pytest.fixture(scope="session")
def wheels(tmp_path_factory):
    """The dependencies and build tools, so that pip inside a root needs no index and no trust."""
    folder = tmp_path_factory.mktemp("wheels")
    output_of(
        sys.executable,
        "-m",
        "pip",
        "download",
        "--dest",
        folder,
        f"{ROOT}[kafka]",
        "hatchling",
        "editables",
    )
    return folder


@pytest.fixture
def scratch():
    """Removed at once, for roots and images are large."""
    folder = Path(tempfile.mkdtemp(prefix="tinyipfix-"))
    folder.chmod(0o755)
    yield folder
    shutil.rmtree(folder)
