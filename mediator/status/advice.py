"""What a meter's state means, and what an operator can try."""

import shlex
from typing import TypedDict

from mediator.core.fleet import Fleet
from mediator.core.meter import Meter
from mediator.model.identity import Identity, has_ip
from mediator.notation.amounts import in_round_units
from mediator.status.states import problems_of
from mediator.trouble.of_meters import Problem

_WRONG_PROTOCOL = "Check that it sends to the right port, and that listener's `protocol`."
_WRONG_DIALECT = "If you have set a `dialect` for it, check that, or leave it out."
_REMEDIES = {
    "not_allowed": "Add its address to the listener's `allow`.",
    "held_too_long": "Restart the meter so that it sends its template, or give it `templates`.",
    "noise": _WRONG_PROTOCOL,
    **dict.fromkeys(
        ("not_tinyipfix", "not_ipfix", "not_dtls", "not_coap", "short_message", "wrong_length"),
        _WRONG_PROTOCOL,
    ),
    **dict.fromkeys(("truncated_set", "truncated_template", "empty_template"), _WRONG_DIALECT),
}
_BY_KIND = {
    "eui:": "Look for its uplinks in the network server, and compare its DevEUI with `match`.",
    "id:": "Check that it has this name and its key, and look for refused handshakes in the log.",
    "senml:": "Compare the base name that it sends with `match`.",
    "topic:": "Compare the topic that it publishes to with `match`, and with the listener's `topic`.",
    "/": "Check the cable, and the listener's `baud`.",
}


class Advice(TypedDict):
    meaning: str
    steps: list[str]
    """The likeliest comes first. What one would type stands between backticks."""


def advise(fleet: Fleet, meter: Meter, state: str, at: int) -> Advice | None:
    if state == "quiet":
        return _quiet(fleet, meter, at)
    if state == "never_heard":
        return _never_heard(meter.identity)
    if state == "dropped" and (drops := [each for each in problems_of(meter) if each.is_drop]):
        return _dropped(meter.identity, drops[0])
    if state == "waiting":
        return _waiting(fleet, meter)
    if state == "retired":
        return Advice(
            meaning="Its time at this place is over, so it is not missed.",
            steps=[f"To take it off the list, run {_forget(meter.identity)}."],
        )
    return None


def _forget(meter: Identity) -> str:
    return f"`tinyipfix-mediator meters forget {shlex.quote(meter.key)}`"


def _waiting(fleet: Fleet, meter: Meter) -> Advice:
    what = "It sends data, but has not sent the template that says what is in it."
    if fleet.layouts_of(meter):
        what = "It sends data that fits none of its templates, as after a change of firmware."
    kept_for = in_round_units(fleet.limits.held_age)
    return Advice(
        meaning=f"{what} The data is held for {kept_for}, and delivered if the template comes by then.",
        steps=[
            "Restart the meter. Many send their template only as they start.",
            "Or write its template under `templates` in its item of `meters`, and reload.",
            f"If it is no meter of yours, run {_forget(meter.identity)}.",
        ],
    )


def _quiet(fleet: Fleet, meter: Meter, at: int) -> Advice:
    site = fleet.site_of(meter.identity)
    if site and site.is_silent(at):
        return Advice(
            meaning=f"The gateway of its site, {site.name}, is silent, so the meter itself may be well.",
            steps=["Check that gateway's power and uplink. It keeps its records until it is back."],
        )
    limit = fleet.rule_of(meter).quiet_after or meter.heard.quiet_after() / 1000
    return Advice(
        meaning=f"It used to send, and has now been silent for more than {in_round_units(limit)}.",
        steps=[
            "Check its battery or power, and whether anything now blocks its radio.",
            "If many meters went quiet at once, check what they share, such as a border router.",
            "If it was replaced or removed, give its item of `meters` an `until`.",
            "If such pauses are normal for it, give it a longer `quiet_after`.",
        ],
    )


def _never_heard(meter: Identity) -> Advice:
    what = "source and address" if meter.source else "address"
    steps = [
        f"Check the {what} in its item of `meters`. If that is mistyped, the meter may be in this "
        "list without its name.",
        "Check that it is on, and that it sends to the address and port of a listener.",
    ]
    if sender := meter.sender:
        steps.insert(0, f"Look at the meter that is to send its records, {sender.key}.")
    elif meter.site:
        steps[1] = f"Look at the status page of its own gateway, at {meter.site}."
    elif has_ip(meter.address):
        steps.append(f"See whether anything arrives: {_tcpdump(meter, '')}.")
    else:
        steps[:1] = [text for start, text in _BY_KIND.items() if meter.address.startswith(start)]
    return Advice(meaning="It is configured, but nothing has ever come from it.", steps=steps)


def _dropped(meter: Identity, drop: Problem) -> Advice:
    steps = [f"Look up `{drop.reason}` in the manual, in docs/reference/reasons.md."]
    if meter.address.startswith("/"):
        steps.insert(0, "Check the cable, and the listener's `baud`, `parity` and `protocol`.")
    elif remedy := _REMEDIES.get(drop.reason):
        steps.insert(0, remedy)
    if has_ip(meter.address) and not meter.site:
        steps.append(
            f"To see the very octet, capture with {_tcpdump(meter, '-w meter.pcap ')}, and then run "
            "`tinyipfix-mediator decode --explain meter.pcap`."
        )
    who = "Its address has been heard" if meter.source else "It has been heard"
    return Advice(meaning=f"{who}, but what it sent was dropped: {drop.cause}.", steps=steps)


def _tcpdump(meter: Identity, flags: str) -> str:
    return f"`tcpdump -ni any {flags}host {meter.address.partition('%')[0]}`"
