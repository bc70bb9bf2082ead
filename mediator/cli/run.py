import argparse

import uvloop

from mediator.cli.common import CommandError
from mediator.config.load import load
from mediator.daemon import daemon
from mediator.daemon.inputs import ListenError


def run(options: argparse.Namespace) -> int:
    try:
        uvloop.run(daemon.run(load(options.config), options.log_level, options.log_format))
    except ListenError as error:
        raise CommandError(str(error)) from None
    return 0
