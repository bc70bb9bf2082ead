import argparse

import shtab

from mediator.cli.parser import build_parser


def run(options: argparse.Namespace) -> int:
    print(shtab.complete(build_parser(), options.shell))
    return 0
