"""Asks for uvloop on 64-bit ARM, which no marker in pyproject.toml can tell from 32-bit ARM.

A marker's `platform_machine` is the kernel's, and Raspberry Pi OS runs 32-bit programs on a 64-bit
kernel. uvloop has no wheel for those. pip runs this with the Python that it installs for.
"""

import platform
import sys

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class Uvloop(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, list[str]]) -> None:
        if platform.machine() == "aarch64" and sys.maxsize > 2**32:
            uvloop = self.metadata.core.optional_dependencies["uvloop"]
            build_data["dependencies"] += [f"{r}; platform_machine == 'aarch64'" for r in uvloop]
