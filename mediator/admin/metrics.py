"""A snapshot as Prometheus metrics."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

Data = Mapping[str, Any]
_Samples = Iterable[tuple[Sequence[str], float]]

_MESSAGES = {
    "received": "Messages received. The sum of forwarded, template, held, duplicate and dropped.",
    "forwarded": "Data messages whose records went into the journal.",
    "template": "Messages that held templates, or DTP/DIA INFO and SPEC packets.",
    "duplicate": "Messages that a radio repeated.",
}
_OUTPUTS = (
    ("backlog_records", "backlogRecords", "Records that the collector has not acknowledged."),
    ("backlog_age_seconds", "backlogSeconds", "Age of the oldest such record."),
    ("batch_seconds", "batchSeconds", "How long records may wait for their batch, or 0."),
    ("missed_records_total", "missedRecords", "Records that left the journal undelivered."),
    ("skipped_records_total", "skippedRecords", "Records that the format or the peer cannot take."),
    ("left_out_records_total", "leftOutRecords", "Records that every and on_change have spared."),
    ("late_records_total", "lateRecords", "Records that came too late for their row of every."),
    (
        "sent_bytes_total",
        "sentBytes",
        "Octets given to the network, without the headers of IP and TCP.",
    ),
    ("sessions_total", "sessions", "Transport sessions opened."),
    ("failures_total", "failures", "Attempts and sessions that have failed."),
)


def _family(name: str, text: str, labels: Sequence[str], samples: _Samples) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"tinyipfix_{name}", text, labels=labels)
    for values, number in samples:
        family.add_metric(values, number)
    return family


def _single(name: str, text: str, value: float) -> Metric:
    return _family(name, text, (), [((), value)])


def _by(name: str, text: str, label: str, values: Mapping[str, float]) -> Metric:
    return _family(name, text, [label], (([key], value) for key, value in values.items()))


def _daemon(status: Data) -> Iterator[Metric]:
    messages, journal = status["messages"], status["journal"]
    yield _by("build_info", "The running version.", "version", {status["version"]: 1})
    health = {each: each == status["status"] for each in ("ok", "degraded", "failing")}
    yield _by("health", "1 for the status that /healthz gives.", "status", health)
    yield _single(
        "config_last_reload_successful",
        "0 if the last reload was refused.",
        not status["reloadRefused"],
    )
    text = "Lines that standard error did not take."
    yield _single("log_lines_left_out_total", text, status["logLinesLeftOut"])
    for name, text in _MESSAGES.items():
        yield _single(f"messages_{name}_total", text, messages[name])
    yield _single("messages_held", "Messages that wait for a template.", messages["held"])
    yield _by("messages_dropped_total", "Messages dropped.", "reason", messages["dropped"])
    yield _by(
        "parts_skipped_total", "Sets and templates passed over.", "reason", messages["skippedParts"]
    )
    yield _by("meters", "Meters by state.", "state", status["meters"])
    yield _single("journal_records_total", "Records put into the journal.", journal["records"])
    yield _single("journal_size_bytes", "Size of the journal on disk.", journal["bytes"])
    yield _single("journal_max_size_bytes", "journal.max_size.", journal["maxBytes"])
    yield _single(
        "journal_unwritten_bytes", "Records that are only in memory.", journal["unwrittenBytes"]
    )
    yield _single("store_writable", "0 while the disk takes nothing.", journal["writable"])
    if history := status["history"]:
        since = _timestamp(history["since"])
        text = "When the history's oldest record arrived, or 0."
        yield _single("history_oldest_timestamp_seconds", text, since)
        yield _single("history_records", "Records in the history.", history["records"])
        yield _single("history_size_bytes", "Size of the packed history.", history["bytes"])
        yield _single("history_max_size_bytes", "history.max_size.", history["maxBytes"])


def _listener_labels(listeners: Sequence[Data]) -> Iterator[dict[str, str]]:
    """Give each listener labels that no other has. Most need only their URL.

    Those that share one have their interface too. Those that are still alike, as two that wait to
    be given any port are, are numbered from the second on.
    """
    urls = Counter(each["url"] for each in listeners)
    seen: Counter[tuple[str, ...]] = Counter()
    for each in listeners:
        labels = {"listener": each["url"]}
        if urls[each["url"]] > 1 and each["interface"]:
            labels["interface"] = each["interface"]
        seen[key := tuple(labels.values())] += 1
        if seen[key] > 1:
            labels["number"] = str(seen[key])
        yield labels


def _listeners(listeners: Sequence[Data]) -> Iterator[Metric]:
    def family(name: str, text: str, samples: Iterable[tuple[dict[str, str], float]]) -> Metric:
        made = _family(f"listener_{name}", text, (), ())
        for labels, value in samples:
            made.add_sample(f"tinyipfix_listener_{name}", labels, value)
        return made

    rows = list(zip(_listener_labels(listeners), listeners, strict=True))
    up = ((own, row["state"] == "listening") for own, row in rows)
    yield family("up", "Whether the listener is open.", up)
    polls = [(own, row["poll"]["state"] == "failing") for own, row in rows if row.get("poll")]
    yield family("poll_failing", "Whether the last poll has brought no readings.", polls)
    connections = ((own, row["connections"]) for own, row in rows)
    yield family("connections", "Open connections.", connections)
    drops = ((own, row["kernelDrops"]) for own, row in rows)
    yield family("kernel_drops_total", "Datagrams that the kernel dropped at the socket.", drops)
    closed = (
        (own | {"reason": reason}, count)
        for own, row in rows
        for reason, count in row["connectionsClosed"].items()
    )
    yield family("connections_closed_total", "Connections refused, or closed for a fault.", closed)


def _outputs(outputs: Sequence[Data]) -> Iterator[Metric]:
    up = {each["name"]: each["state"] != "down" for each in outputs}
    yield _by("output_up", "Whether the output is connected, to any of its URLs.", "output", up)
    standby = {each["name"]: each["state"] == "failover" for each in outputs}
    yield _by("output_on_failover", "Whether it is connected to a standby.", "output", standby)
    for name, key, text in _OUTPUTS:
        yield _by(f"output_{name}", text, "output", {each["name"]: each[key] for each in outputs})
    resends = {each["name"]: len(each["resends"]) for each in outputs}
    yield _by("output_resends", "Resends that have yet to end.", "output", resends)


def _sites(sites: Sequence[Data]) -> Iterator[Metric]:
    def by_site(name: str, text: str, values: Iterable[float]) -> Metric:
        names = (each["name"] for each in sites)
        return _by(f"site_{name}", text, "site", dict(zip(names, values, strict=True)))

    text = "0 if the site is silent, or was never heard."
    yield by_site("up", text, (each["state"] == "ok" for each in sites))
    text = "When its last request came, or 0."
    heard = (_timestamp(each["lastHeard"]) for each in sites)
    yield by_site("last_heard_timestamp_seconds", text, heard)
    yield by_site("records_total", "Records taken from it.", (each["records"] for each in sites))
    text = "Records that were left out, since they had come before."
    yield by_site("repeated_records_total", text, (each["repeatedRecords"] for each in sites))


def _timestamp(date: str | None) -> float:
    return datetime.fromisoformat(date).timestamp() if date else 0


def _meters(meters: Sequence[Data]) -> Iterator[Metric]:
    labels = ["meter", "key"]
    each = [([row["meter"], row["key"]], row) for row in meters if row["state"] != "retired"]
    heard = ((own, _timestamp(row["lastHeard"])) for own, row in each)
    yield _family(
        "meter_last_heard_timestamp_seconds", "When the meter was last heard, or 0.", labels, heard
    )
    yield _family(
        "meter_messages_total",
        "Messages from the meter.",
        labels,
        ((o, r["messages"]) for o, r in each),
    )
    # A late arrival takes one back from `lost`, so that one is no counter.
    for name, key in (
        ("lost_messages", "lost"),
        ("reordered_total", "reordered"),
        ("duplicated_total", "duplicated"),
        ("reboots_total", "rebooted"),
    ):
        samples = ((own, row["radio"][key]) for own, row in each if row["radio"])
        yield _family(f"meter_{name}", f"By the meter's own counter: {key}.", labels, samples)


def tag_labels(keys: Iterable[str]) -> dict[str, str]:
    """Give each tag's key a valid label of its own. The prefix keeps it from Prometheus's own
    labels. Of keys that come out alike, one that needed no change is the one without a number."""
    plain = {key: re.sub(r"[^a-z0-9]+", "_", key.lower()) for key in keys}
    taken: dict[str, str] = {}
    for key in sorted(plain, key=lambda each: (plain[each] != each, each)):
        label, number = f"tag_{plain[key]}", 1
        while label in taken:
            number += 1
            label = f"tag_{plain[key]}_{number}"
        taken[label] = key
    return {key: label for label, key in taken.items()}


def _info(meters: Sequence[tuple[str, str, Mapping[str, str]]]) -> Metric:
    labels = tag_labels({key for _, _, tags in meters for key in tags})
    family = _family("meter_info", "The meter's tags, as labels.", (), ())
    for name, key, tags in meters:
        own = {labels[tag]: value for tag, value in tags.items()}
        family.add_sample(family.name, {"meter": name, "key": key, **own}, 1)
    return family


class _Fixed(Collector):
    def __init__(self, metrics: list[Metric]) -> None:
        self._metrics = metrics

    def collect(self) -> list[Metric]:
        return self._metrics


def render(
    status: Data,
    meters: Sequence[Data] | None,
    readings: Sequence[tuple[str, str, str, float]] | None,
    tags: Sequence[tuple[str, str, Mapping[str, str]]] = (),
) -> bytes:
    metrics = [*_daemon(status), *_listeners(status["listeners"]), *_outputs(status["outputs"])]
    if status["sites"]:
        metrics += _sites(status["sites"])
    if meters is not None:
        metrics += _meters(meters)
    if readings is not None:
        samples = ((each[:3], each[3]) for each in readings)
        text = "The latest calibrated value, until its meter is quiet."
        metrics.append(_family("reading", text, ["meter", "reading", "unit"], samples))
    if tags:
        metrics.append(_info(tags))
    registry = CollectorRegistry()
    registry.register(_Fixed(metrics))
    ProcessCollector(namespace="tinyipfix", registry=registry)
    return generate_latest(registry)
