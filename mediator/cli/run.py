import argparse

from mediator.cli.common import CommandError
from mediator.config.load import load
from mediator.daemon import daemon
from mediator.daemon.bugs import BugError
from mediator.daemon.inputs import ListenError
from mediator.system.loop import run_loop
from mediator.trouble.log_queue import LOG_QUEUE


def run(options: argparse.Namespace) -> int:
    config = load(options.config)
    if config.unset_variable:
        raise CommandError(f"state_dir uses {config.unset_variable}, which is not set", 2)
    try:
        run_loop(daemon.run(config, options.log_level, options.log_format))
    except (ListenError, BugError) as error:
        raise CommandError(str(error)) from None
    finally:
        LOG_QUEUE.drain()
    return 0
