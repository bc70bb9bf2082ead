import ast
import re
from itertools import chain

import pytest

from mediator.trouble import kinds
from mediator.trouble.kinds import Kind
from mediator.trouble.notebook import Notebook
from mediator.trouble.reporter import Reporter
from tests.support.meters import who
from tests.support.tools import ROOT


class Timed(Notebook):
    """A notebook whose timers run when the test lets time pass."""

    def __init__(self):
        super().__init__()
        self.timers = []

    def later(self, seconds, call):
        self.timers.append((self.time + seconds, call))

    def wait(self, seconds):
        self.time += seconds
        timers, self.timers = self.timers, []
        for due, call in timers:
            if due <= self.time:
                call()
            else:
                self.timers.append((due, call))
        return [each.details for each in self.take_notices()]


def test_one_call_counts_logs_and_degrades_health_and_muting_spares_only_the_log():
    notebook = Timed()
    reporter = Reporter(notebook, listener="udp://[::1]")

    def drop(meter, **details):
        details = {"reason": "truncated", "cause": "{short}"} | details
        return reporter.report(kinds.MESSAGE_DROPPED, who(meter), count=1, **details)

    assert [drop("::2"), drop("::2"), drop("::3"), drop("::2", reason="other")] == [1, 0, 1, 1]
    assert not drop("::2", is_harmless=True)
    assert reporter.counts[kinds.MESSAGE_DROPPED] == {"truncated": 4, "other": 1}
    assert notebook.problems["dropped or refused for truncated"] == 3
    assert notebook.causes["dropped or refused for other"] == "from ::2: {short}"
    first = {"listener": "udp://[::1]", "meter": "::2", "reason": "truncated", "cause": "{short}"}
    assert notebook.wait(600)[0] == first
    assert drop("::2") and notebook.wait(0) == [first | {"muted_before": 1}]


@pytest.mark.parametrize(("is_lasting", "lines"), [(False, 4), (True, 1)])
def test_trouble_that_goes_on_is_logged_again_unless_it_is_lasting(is_lasting, lines):
    notebook, kind = Timed(), Kind("wet", quiet=60, is_lasting=is_lasting)
    reporter = Reporter(notebook)
    logged = []
    for _ in range(10):
        reporter.report(kind)
        logged += notebook.wait(25)
    assert len(logged) == lines
    reporter.unmute()
    assert reporter.report(kind)


def test_sums_are_logged_at_once_then_once_a_minute_and_none_is_left_out():
    notebook = Timed()
    reporter = Reporter(notebook, listener="here")
    logged = []
    for pause in (0, 10, 10, 45, 1):
        reporter.report(kinds.KERNEL_DROPS, count=5)
        logged.append([each["datagrams"] for each in notebook.wait(pause)])
    assert logged == [[5], [], [], [15], []]
    reporter.log_sums()
    assert notebook.wait(60) == [{"listener": "here", "datagrams": 5}]
    assert not notebook.timers


def test_there_is_no_other_way_to_report_and_no_kind_is_unused():
    files = [each for each in (ROOT / "mediator").rglob("*.py") if each.parent.name != "trouble"]
    source = "\n".join(each.read_text() for each in files)
    assert re.findall(r"\blog\.(?:warning|error|exception)\(.*|health\.note.*", source) == []
    names = {name for name, each in vars(kinds).items() if isinstance(each, Kind)}
    source += (ROOT / "mediator/trouble/log_queue.py").read_text()
    assert names == set(re.findall(r"\bkinds\.([A-Z][A-Z_0-9]+)\b", source)) & names


def test_each_report_gives_the_details_that_its_kind_words():
    """Trouble is rare, so a missing detail would first raise on a user's gateway."""
    nodes = (ast.walk(ast.parse(each.read_text())) for each in (ROOT / "mediator").rglob("*.py"))
    calls = [each for each in chain(*nodes) if isinstance(each, ast.Call) and each.args]
    calls = [each for each in calls if re.fullmatch(r"(.*\.)?report", ast.unparse(each.func))]
    calls = [each for each in calls if ast.unparse(each.args[0]).startswith("kinds.")]
    assert len(calls) > 40
    for call in calls:
        kind = getattr(kinds, call.args[0].attr)
        given = {each.arg for each in call.keywords} | {"meter"}
        if isinstance(call.func, ast.Attribute):
            given |= {"output", "listener"}  # which its reporter is about
        wording = kind.event + kind.health + kind.cause + kind.on_page
        assert set(re.findall(r"\{(\w+)", wording)) <= given, ast.unparse(call)
