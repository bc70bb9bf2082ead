"""The command line. Each command is a module with a `run`, imported only when it is used."""

import errno
import gc
import importlib
import io
import os
import signal
import sys
from collections.abc import Sequence

from mediator.cli.parser import build_parser

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0, 1 for a failure at run time, or 2 for bad usage or configuration."""
    try:
        options = build_parser().parse_args(arguments)
    except SystemExit as stop:
        return int(stop.code or 0)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name must not fail in an ASCII locale
    if options.command == "run" and arguments is None:
        signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until the daemon is there to reload
        gc.disable()  # starting makes no garbage; the daemon turns this on again
    if arguments is None:
        from mediator.cli.lean import leave_out_extras  # noqa: PLC0415

        leave_out_extras(options.command)

    from mediator.cli.common import CommandError, complain  # noqa: PLC0415
    from mediator.config.mistakes import ConfigError  # noqa: PLC0415
    from mediator.store.errors import StoreError  # noqa: PLC0415
    from mediator.system.causes import in_words  # noqa: PLC0415

    try:
        status: int = importlib.import_module(f"mediator.cli.{options.command}").run(options)
        sys.stdout.flush()
    except ConfigError as error:
        print(error, file=sys.stderr)
        return 2
    except CommandError as error:
        complain(error)
        return error.status
    except BrokenPipeError:  # as in `decode FILE | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (StoreError, OSError) as error:
        complain(in_words(error) if getattr(error, "errno", 0) == errno.EOVERFLOW else error)
        return 1
    except KeyboardInterrupt:
        return 1
    return status
