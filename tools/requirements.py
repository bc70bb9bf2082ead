"""The requirements in pyproject.toml. As a program, it prints each at its lowest allowed version.

Usage: python tools/requirements.py [EXTRA...]
"""

import sys
import tomllib
from pathlib import Path

from packaging.requirements import Requirement


def requirements(*extras: str, **machine: str) -> list[Requirement]:
    """Those that apply here, or where the markers have the given values."""
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    lines = project["dependencies"]
    lines += [line for extra in extras for line in project["optional-dependencies"][extra]]
    return [r for r in map(Requirement, lines) if not r.marker or r.marker.evaluate(machine)]


def lowest(requirement: Requirement) -> str:
    floors = [each.version for each in requirement.specifier if each.operator in (">=", "==", "~=")]
    if not floors:
        sys.exit(f"{requirement} names no lowest version")
    return f"{requirement.name}=={floors[0]}"


if __name__ == "__main__":
    print(*map(lowest, requirements(*sys.argv[1:])), sep="\n")
