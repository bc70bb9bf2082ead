"""The manual's six guides, with their commands as they are written."""

import os
import re
import sys
from pathlib import Path

import pytest

from tests.support.tools import ROOT, output_of

pytestmark = pytest.mark.namespace


def follow(name, folder):
    """Run a guide's commands. Give what they print, and each block that the guide says they do."""
    page = (ROOT / f"docs/{name}.md").read_text()
    steps = re.findall(r"```sh\n(.*?)```", page, re.DOTALL)
    if "pip install" in steps[0]:
        # The deployment tests run the installation itself, which needs a network.
        assert steps.pop(0).strip() in (ROOT / "docs/deployment.md").read_text()
    programs = Path(sys.executable).parent
    (folder / ".venv").symlink_to(programs.parent)
    script = "trap 'kill $(jobs -p)' ERR\n" + "".join(steps)
    env = os.environ | {"HOME": str(folder), "PATH": f"{programs}:{os.environ['PATH']}"}
    said = output_of("timeout", 150, "bash", "-ec", script, cwd=folder, env=env)
    promised = re.findall(r"```text\n(.*?)```", page, re.DOTALL)
    assert promised
    return said.replace(str(folder), "/..."), promised


def shape(text):
    """The text without what differs from run to run: ids, times, values, sizes and padding."""
    text = re.sub(r"\b[0-9a-f]{12}-|\d[\d.]*( [kMG]?B)?", "#", text)
    return " ".join(text.split())


@pytest.mark.needs("socat", "xxd", "awk")
@pytest.mark.parametrize("name", ["site", pytest.param("bill", marks=pytest.mark.slow)])
def test_a_guide_with_fixed_readings_prints_exactly_what_it_shows(name, tmp_path):
    said, promised = follow(name, tmp_path)
    assert re.sub(" +\n", "\n", said) == "".join(promised)


@pytest.mark.slow
@pytest.mark.needs("openssl")
@pytest.mark.parametrize("name", ["first-reading", "metered-link", "many-sites", "troubleshooting"])
def test_a_guide_with_simulated_meters_prints_what_it_shows_but_for_the_numbers(name, tmp_path):
    said, promised = follow(name, tmp_path)
    for block in promised:
        assert shape(block) in shape(said)
