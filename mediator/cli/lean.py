"""What a process that is all our own can leave out, to start sooner and take less memory.

This must run before the configuration's modules are imported.
"""

import os
import sys

from mediator.notation.settings import Settings


def leave_out_extras(command: str) -> None:
    # structlog imports rich wherever that is installed, for tracebacks that we print plainly.
    sys.modules.setdefault("rich", None)  # type: ignore[arg-type]
    # pydantic would search every installed package for plugins.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    # And it would parse our source again, for the descriptions that only the JSON Schema shows.
    Settings.model_config["use_attribute_docstrings"] = command == "schema"
