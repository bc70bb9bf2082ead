"""What the deployment tests need to fill a Debian root and to run a scenario in it."""

from tests.support.tools import ROOT, output_of

RELEASE = "bookworm"
SOURCE = "pyproject.toml hatch_build.py README.md Makefile mediator config systemd"


def mirror():
    """The one that apt already uses."""
    wanted = "Label: Debian", "Component: main"
    return output_of("apt-get", "indextargets", "--format", "$(REPO_URI)", *wanted).split()[0]


def add_source(root):
    """The checkout as /source, and the scenarios as /scenarios."""
    (root / "source").mkdir()
    output_of("cp", "-r", *SOURCE.split(), root / "source", cwd=ROOT)
    output_of("cp", "-r", ROOT / "tests/deployment/scenarios", root)


def set_scenario(root, script):
    """`scenario.service` runs the script, writes /scenario.log, and then ends systemd."""
    (root / "etc/systemd/system/scenario.service").write_text(
        "[Unit]\nAfter=basic.target\nSuccessAction=poweroff\nFailureAction=poweroff\n"
        f"[Service]\nType=exec\nExecStart=/bin/bash /scenarios/{script}\n"
        "Environment=PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels\n"
        "StandardOutput=truncate:/scenario.log\nStandardError=inherit\n"
    )
    (root / "scenario.log").unlink(missing_ok=True)
