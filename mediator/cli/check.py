import argparse
import sys

from mediator.config.load import load
from mediator.listeners import dials


def run(options: argparse.Namespace) -> int:
    config = load(options.config)
    for warning in config.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    settings = config.settings
    print("The configuration is valid.")
    for listener in settings.listeners:
        verb = "by dialling" if dials(listener.own_keys) else "on"
        if listener.is_polled:
            verb = f"every {listener.poll:g} s from"
        print(f"  in:  {listener.protocol} {verb} {listener.endpoint}")
    for output in settings.outputs:
        urls = ", ".join(str(output.with_port(url)) for url in output.urls)
        print(f"  out: {output.format_name} to {urls} ({output.name})")
    return 0
