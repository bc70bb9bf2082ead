import argparse
import json
from collections import Counter
from collections.abc import Sequence
from typing import Any

from mediator.cli.common import CommandError, locate_state, print_table
from mediator.cli.wording import records, size
from mediator.daemon.control_client import NotRunningError, ask
from mediator.notation.amounts import in_round_units
from mediator.notation.text import printable
from mediator.status.silence import NOTHING_YET

_SITES_NAMED = _POLLS_NAMED = 20
_STATES = {"dropped": "all dropped", "never_heard": "never heard"}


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
        counts["dropped by the kernel"] = sum(each["kernelDrops"] for each in status["listeners"])
        print(f"{status['status']}, running since {status['started']}")
        for problem in status["problems"]:
            print(f"  {printable(problem)}")
        meters = {_STATES.get(state, state): n for state, n in status["meters"].items()}
        for title, numbers in (("meters", meters), ("messages", counts)):
            print(f"{title}: {', '.join(f'{n} {name}' for name, n in numbers.items())}")
        _print_sites(status.get("sites", ()))
        _print_polls([each for each in status["listeners"] if each.get("poll")])
        is_for_motes = any(each["protocol"] == "tinyipfix" for each in status["listeners"])
        heard = (n for state, n in status["meters"].items() if state != "never_heard")
        if is_for_motes and not (messages["received"] or any(heard)):
            print(f"no meter has been heard yet; {NOTHING_YET}")
        print()
        keys = "name", "url", "state", "backlogRecords", "missedRecords", "skippedRecords"
        print_table(
            ("OUTPUT", "URL", "STATE", "BACKLOG", "MISSED", "SKIPPED"),
            ([o[k] for k in keys] for o in status["outputs"]),
        )
        for output in status["outputs"]:
            if sent := output.get("sentBytes"):
                pace = f"at this pace {size(output['bytesAMonth'])} a month"
                print(f"{output['name']} has sent {size(sent)}, {pace}")
            if left_out := output.get("leftOutRecords"):
                print(f"{output['name']} has left out {records(left_out)}, as configured")
            if late := output.get("lateRecords"):
                remedy = "the log names the resend that mends them"
                print(f"{records(late)} came too late for the rows of {output['name']}; {remedy}")
            if seconds := output.get("nextAttemptSeconds"):
                print(f"{output['name']} tries again in {in_round_units(max(seconds, 1))}")
            if due := output.get("nextBatch"):
                print(f"the next batch goes to {output['name']} by {due[:19]}Z")
            for resend in output.get("resends", ()):
                done = f"{resend['share']:.0%} done, {records(resend['records'])} sent"
                print(f"a resend to {output['name']} is {done}")
        if history := status.get("history"):
            print(f"\n{_history(history)}")
        for each in status.get("removedOutputs", ()):  # the daemon may be older than this command
            backlog, hours = each["backlogRecords"], each["keptSeconds"] / 3600
            kept = "its 1 record is" if backlog == 1 else f"its {records(backlog)} are"
            print(f"{each['name']} was removed; {kept} kept for {hours:.1f} hours")
    return 1 if status["status"] == "failing" else 0


def _print_sites(sites: Sequence[dict[str, Any]]) -> None:
    if not sites:
        return
    counts = Counter(each["state"].replace("_", " ") for each in reversed(sites))
    print(f"sites: {', '.join(f'{n} {state}' for state, n in counts.items())}")
    missing = [each for each in sites if each["state"] != "ok"]
    for each in missing[:_SITES_NAMED]:
        since = (
            f"is silent since {each['lastHeard'][:19]}Z" if each["lastHeard"] else "was never heard"
        )
        print(f"  {printable(each['name'])} {since}")
    if len(missing) > _SITES_NAMED:
        print("  --json lists the others")


def _print_polls(listeners: Sequence[dict[str, Any]]) -> None:
    if not listeners:
        return
    counts = Counter(each["poll"]["state"] for each in listeners)
    print(f"polls: {', '.join(f'{n} {state}' for state, n in sorted(counts.items()))}")
    failing = [each for each in listeners if each["poll"]["cause"]]
    for each in failing[:_POLLS_NAMED]:
        last = each["poll"]["lastAnswer"]
        since = f"since {last[:19]}Z" if last else "yet"
        print(printable(f"  {each['url']} has given no reading {since}: {each['poll']['cause']}"))
    if len(failing) > _POLLS_NAMED:
        print("  --json lists the others")


def _history(history: dict[str, Any]) -> str:
    if not history["since"]:
        return "history: no records yet"
    taken = f"{history['bytes'] / 2**20:.1f} of {history['maxBytes'] / 2**20:.1f} MiB"
    missed = f", {history['missedRecords']} missed" if history["missedRecords"] else ""
    return (
        f"history: back to {history['since'][:19]}Z, {records(history['records'])}{missed}, {taken}"
    )
