"""Each release, installed from this repository's own history."""

import sys

import pytest

from tests.support.tools import ROOT, output_of

RELEASES = ["5422a50", "aa54f41", "1a23556"]


@pytest.fixture(scope="session", params=RELEASES)
def release(request):
    return output_of("git", "rev-parse", request.param, cwd=ROOT).strip()


@pytest.fixture(scope="session")
def released(release, tmp_path_factory):
    """The command that the release installs."""
    folder = tmp_path_factory.mktemp("release")
    output_of(sys.executable, "-m", "venv", folder)
    output_of(folder / "bin/pip", "install", f"git+file://{ROOT}@{release}")
    return [folder / "bin/tinyipfix-mediator"]
