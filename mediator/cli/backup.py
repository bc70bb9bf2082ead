import argparse

from mediator.cli.common import locate_state
from mediator.store.backup import back_up


def run(options: argparse.Namespace) -> int:
    folder, _ = locate_state(options)
    contents = back_up(folder, options.file)
    backlog = max((cursor.backlog(contents.head) for cursor in contents.cursors), default=0)
    print(
        f"{options.file} holds {len(contents.meters)} meters, {len(contents.held)} held messages "
        f"and a backlog of {backlog} records"
    )
    return 0
