import argparse

from mediator.cli.common import locate_state
from mediator.store.backup import back_up
from mediator.store.cursor import HISTORY


def run(options: argparse.Namespace) -> int:
    folder, _ = locate_state(options)
    contents = back_up(folder, options.file)
    outputs = [each for each in contents.cursors if each.name != HISTORY]
    backlog = max((cursor.backlog(contents.head) for cursor in outputs), default=0)
    history = ", with the history" if len(outputs) < len(contents.cursors) else ""
    print(
        f"{options.file} holds {len(contents.meters)} meters, {len(contents.held)} held messages "
        f"and a backlog of {backlog} records{history}"
    )
    return 0
