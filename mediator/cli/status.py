import argparse
import json

from mediator.cli.common import CommandError, locate_state, print_table
from mediator.daemon.control_client import NotRunningError, ask
from mediator.notation.text import printable


def run(options: argparse.Namespace) -> int:
    try:
        status = next(ask(locate_state(options)[0], command="status"))
    except (NotRunningError, StopIteration) as error:
        raise CommandError(str(error) or "the daemon is stopping") from None
    if options.json:
        print(json.dumps(status))
    else:
        messages = status["messages"]
        counts = {k: v for k, v in messages.items() if isinstance(v, int)}
        counts |= {f"dropped ({reason})": n for reason, n in messages["dropped"].items()}
        print(f"{status['status']}, since {status['started']}")
        for problem in status["problems"]:
            print(f"  {printable(problem)}")
        for title, numbers in (("meters", status["meters"]), ("messages", counts)):
            print(f"{title}: {', '.join(f'{n} {name}' for name, n in numbers.items())}")
        print()
        keys = "name", "url", "state", "backlogRecords", "missedRecords"
        print_table(
            ("OUTPUT", "URL", "STATE", "BACKLOG", "MISSED"),
            ([o[k] for k in keys] for o in status["outputs"]),
        )
    return 1 if status["status"] == "failing" else 0
