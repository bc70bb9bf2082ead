"""The first page of the manual, with its commands as they are written."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.tools import ROOT


@pytest.mark.slow
@pytest.mark.namespace
def test_the_commands_work_in_order_and_end_at_a_named_reading(tmp_path):
    page = (ROOT / "docs/first-reading.md").read_text()
    install, *steps = re.findall(r"```sh\n(.*?)```", page, re.DOTALL)
    # The deployment tests run the installation itself, which needs a network.
    assert install.strip() in (ROOT / "docs/deployment.md").read_text()
    (tmp_path / ".venv").symlink_to(Path(sys.executable).parents[1])
    script = "".join(steps)
    result = subprocess.run(
        ["timeout", "150", "bash", "-ec", f"trap 'kill $!' ERR\n{script}wait $!"],
        cwd=tmp_path,
        env=os.environ | {"HOME": str(tmp_path)},
        capture_output=True,
        text=True,
        check=False,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert re.search(r"(?m)^cellar +127\.1\.0\.1 .* tinyos +ok ", result.stdout)
    assert re.search(r"(?m)^20.*Z,cellar,127\.1\.0\.1,temperature,\d+\.\d+,Cel,", result.stdout)
