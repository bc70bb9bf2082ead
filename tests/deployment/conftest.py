"""A Debian root with nothing of the project in it, from the mirror that apt already uses."""

import os
import shutil
import sys
import tempfile
from pathlib import Path

import pytest

from tests.support.tools import ROOT, output_of

CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "tinyipfix-debian-root"


@pytest.fixture(scope="session")
def debian():
    if not CACHE.exists():
        targets = output_of(
            "apt-get",
            "indextargets",
            "--format",
            "$(REPO_URI) $(RELEASE)",
            "Label: Debian",
            "Component: main",
        )
        mirror, release = targets.split()[:2]
        CACHE.parent.mkdir(exist_ok=True)
        building = tempfile.mkdtemp(dir=CACHE.parent)
        output_of("debootstrap", "--variant=minbase", release, building, mirror)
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
        f"{ROOT}[sctp,kafka]",
        "hatchling",
    )
    return folder


@pytest.fixture
def scratch():
    """Removed at once, for roots and images are large."""
    folder = Path(tempfile.mkdtemp(prefix="tinyipfix-"))
    folder.chmod(0o755)
    yield folder
    shutil.rmtree(folder)
