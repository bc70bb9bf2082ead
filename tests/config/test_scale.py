"""The work for a configuration grows no faster than the configuration. Lines run are counted."""

import contextlib
import json
import sys

import pytest

from mediator.config.load import load
from mediator.config.mistakes import ConfigError
from mediator.model.identity import Identity
from mediator.model.selection import Selection
from tests.support.messages import data, template
from tests.support.tools import cli

OUTPUT = {"name": "out", "url": "stdout:"}
PROFILE = {"enterprise": 32473, "elements": [{"id": 1, "name": "node", "type": "unsigned32"}]}


def host(n, last=1):
    return f"127.{1 + n // 250}.{n % 250}.{last}"


def prefix(n):
    return f"{host(n, 0)}/24"


def meters(*makers):
    return lambda numbers: {"meters": [make(n) for n in numbers for make in makers]}


def only(make):
    return lambda numbers: {
        "meters": [{"match": host(n), "name": f"flat-{n}"} for n in numbers],
        "outputs": [OUTPUT | {"only": [make(n) for n in numbers]}],
    }


def profiles(name):
    return lambda numbers: {
        "profiles": {f"kind-{n}": PROFILE for n in numbers},
        "meters": [{"match": prefix(n), "profile": f"{name}-{n}"} for n in numbers],
    }


def listeners(make):
    return lambda numbers: {"listeners": [each for n in numbers for each in make(n)]}


KINDS = {
    "prefixes": meters(lambda n: {"match": prefix(n), "name": f"site-{n}"}),
    "addresses in prefixes": meters(
        lambda n: {"match": prefix(n), "dialect": "tinyos"},
        lambda n: {"match": host(n), "name": f"flat-{n}", "observation_domain": n + 1},
    ),
    "patterns": meters(lambda n: {"match": f"id:{n:05}-*"}, lambda n: {"match": f"id:{n:05}-a"}),
    "sources": meters(lambda n: {"match": "127.0.0.0/8", "port": n + 1, "source": "1/2/3"}),
    "motes": meters(
        lambda n: {"match": prefix(n), "split_by": "32473/1"},
        lambda n: {"match": host(n), "source": "7"},
    ),
    "unknown split_by": meters(lambda n: {"match": prefix(n), "split_by": "node"}),
    "unknown keys": meters(lambda n: {"match": host(n), "nam": "a"}),
    "misspelt keys": meters(lambda n: {"mach": host(n)}),
    "duplicates": meters(lambda n: {"match": "127.0.0.0/8", "name": "a"}),
    "only prefixes": only(prefix),
    "only names": only(lambda n: f"flat-{n}"),
    "only unknown names": only(lambda n: f"flit-{n}"),
    "profiles": profiles("kind"),
    "unknown profiles": profiles("kin"),
    "allow": lambda numbers: {"listeners": [{"url": "udp://", "allow": [*map(prefix, numbers)]}]},
    "listeners": listeners(
        lambda n: [{"url": f"tcp://{host(n)}"}, {"url": f"tcp://{host(n, 2)}", "dial": True}]
    ),
}


def write(path, kind, count):
    config = {"listeners": [{"url": "udp://"}], "outputs": [OUTPUT]} | KINDS[kind](range(count))
    path.write_text(json.dumps(config, indent=1))
    return path


def lines_run(path, count):
    """Load a file, and look up as many meters as it has items."""
    lines = 0

    def trace(*_):
        nonlocal lines
        lines += 1
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        with contextlib.suppress(ConfigError):
            config = load(path)
            policy = config.settings.listeners[0].policy
            selection = Selection(config.settings.outputs[0].only or ())
            for n in range(count):
                selection.includes(config.directory, Identity.of(host(n, 9)))
                config.directory.sources(host(n), n + 1)
                policy.allows(host(n))
    finally:
        sys.settrace(before)
    return lines


@pytest.mark.parametrize("kind", KINDS)
def test_each_further_item_costs_the_same(tmp_path, monkeypatch, kind):
    monkeypatch.setattr("mediator.config.document._MOST_COMPARISONS", 1)
    _, few, more, most = (lines_run(write(tmp_path / "c", kind, n), n) for n in (1, 50, 100, 150))
    assert most - more < 1.1 * (more - few)


@pytest.mark.slow
def test_ten_thousand_prefixes_are_checked_started_and_reloaded(start, collector):
    items = KINDS["prefixes"](range(10_000))["meters"]
    daemon = start({"url": collector, "format": "json"}, meters=items)
    assert cli("check", "--config", daemon.path, timeout=60).returncode == 0
    items.append({"match": "127.0.1.0/24", "name": "last"})
    daemon.reload()
    daemon.send(template(), data(1))
    daemon.wait_received(2)
    assert [row["meter"] for row in daemon.ask("meters")] == ["last"]
