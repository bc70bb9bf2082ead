import contextlib
import json
import subprocess
import time
from hashlib import blake2s

import pytest

from mediator.model import units
from tests.support.heat_meter import HEAT, HEAT_TEMPLATE, heat, typed
from tests.support.home_assistant import HomeAssistant
from tests.support.messages import CELLAR, TELOSB, data, telosb, template
from tests.support.mosquitto import Broker
from tests.support.tools import cli, output_of, running, wait_for

pytestmark = [pytest.mark.slow, pytest.mark.needs("mosquitto", "mosquitto_sub")]
UNITS = sorted({*units.PRIMARY, *units.SECONDARY})
KINDS = "quantity", "totalCounter", "deltaCounter"


def retained(broker, *flags):
    """Each topic's payload, without the gateway's own part of the topic."""
    command = (
        "mosquitto_sub",
        "-h",
        "127.0.0.1",
        "-p",
        str(broker.port),
        "-t",
        "homeassistant/sensor/#",
    )
    flags = "--retained-only", "-W", "1", "-F", "%t %p", *flags
    lines = subprocess.run([*command, *flags], capture_output=True, text=True, check=False).stdout
    return dict(line.split("/", 3)[3].split(" ", 1) for line in lines.splitlines())


def states(broker):
    return sorted(text for topic, text in retained(broker).items() if topic.endswith("/state"))


def every_unit(daemon):
    """A meter for each semantics, with a reading in each of SenML's units."""
    for meter, kind in enumerate(KINDS, 11):
        elements = [
            {"id": n, "name": f"r{n}", "type": "unsigned8", "semantics": kind, "unit": unit}
            for n, unit in enumerate(UNITS)
        ]
        daemon.config.setdefault("profiles", {})[kind] = {"enterprise": 32473, "elements": elements}
        item = {"match": f"127.0.1.{meter}", "name": kind, "profile": kind, "quiet_after": "1h"}
        daemon.config["meters"].append(item)
    daemon.reload()
    for meter in range(11, 11 + len(KINDS)):
        for number, first in enumerate(range(0, len(UNITS), 30), 128):
            fields = [(32473, n, 1) for n in range(first, min(first + 30, len(UNITS)))]
            daemon.send(
                template(fields, number), data(number, b"\1" * len(fields), number), meter=meter
            )


@pytest.mark.needs("hass")
@pytest.mark.namespace
@pytest.mark.timeout(600)
def test_a_meter_is_a_device_from_its_first_reading_until_it_is_forgotten(start, tmp_path):
    broker, name = Broker(tmp_path), "cellar temperature"
    hass = HomeAssistant(tmp_path, broker.port)
    with broker.running(), hass.running():
        daemon = start(
            {"url": broker.url, "home_assistant": True}, meters=[CELLAR | {"quiet_after": "1h"}]
        )
        daemon.send(TELOSB, telosb(1, 23.5))
        wait_for(lambda: (hass.state(name), hass.state("cellar humidity")) == ("23.5", "33.06"))
        keys = "unit_of_measurement", "device_class", "state_class"
        assert [[each[key] for key in keys] for _, each in sorted(hass.sensors().items())] == [
            ["%", "humidity", "measurement"],
            ["°C", "temperature", "measurement"],
        ]
        daemon.send(telosb(2, None))
        wait_for(lambda: hass.state(name) == "unknown")
        daemon.send(telosb(3, 24))
        wait_for(lambda: hass.state(name) == "24.0")

        for end in (daemon.stop, daemon.kill):
            end()
            wait_for(lambda: hass.state(name) == "unavailable")
            daemon.start()
            wait_for(lambda: hass.state(name) == "24.0")
        daemon.config["meters"][0]["quiet_after"] = "1ms"
        daemon.reload()
        wait_for(lambda: hass.state(name) == "unavailable")

        assert cli("meters", "forget", "cellar", "--config", daemon.path).returncode == 0
        wait_for(lambda: not hass.sensors())
        every_unit(daemon)
        wait_for(
            lambda: sum(each["state"] == "1" for each in hass.sensors().values()) == 3 * len(UNITS)
        )
        energy = hass.sensors()[f"totalCounter r{UNITS.index('kWh')}"]
        assert [energy[key] for key in keys] == ["kWh", "energy", "total_increasing"]
        assert hass.complaints() == []


@pytest.mark.needs("hass")
@pytest.mark.namespace
@pytest.mark.timeout(600)
def test_a_swap_during_an_outage_gives_one_entity_that_never_steps_back(start, tmp_path):
    broker, name = Broker(tmp_path), "flat used"
    hass = HomeAssistant(tmp_path, broker.port)
    old, new = ({"match": f"127.0.1.{n}", "name": "flat"} for n in (1, 2))
    meters = [{"match": "127.0.1.0/24", "profile": "heat", "quiet_after": "1h"}, old]
    with contextlib.ExitStack() as stack:
        with broker.running():
            stack.enter_context(hass.running())
            output = {"url": broker.url, "home_assistant": True}
            daemon = start(output, meters=meters, profiles={"heat": HEAT})
            daemon.send(HEAT_TEMPLATE, heat(1, 900))
            wait_for(lambda: hass.state(name) == "900")
            daemon.send(heat(2, 0), heat(3, 910, flow=95, state=1))
            wait_for(lambda: (hass.state(name), hass.state("flat overheat")) == ("910", "on"))
            daemon.stop()  # This stores 910 as the latest.
            daemon.start().send(heat(4, 920))
            wait_for(lambda: hass.state(name) == "920")

        daemon.send(heat(5, 930))
        daemon.wait_stored(2)
        old["until"] = typed(time.time() + 0.5)
        time.sleep(1.6)
        daemon.send(HEAT_TEMPLATE, heat(1, 5), heat(2, 12), meter=2)
        daemon.send(heat(6, 999))  # The old device is on the bench.
        daemon.wait_stored(6)
        daemon.config["meters"].append(new)
        daemon.kill()
        daemon.start()
        with broker.running():
            daemon.send(heat(3, 20), meter=2)
            wait_for(lambda: hass.state(name) == "945", 90)
            found = hass.sensors()
            assert sorted(found) == [
                f"flat {n}" for n in ("energy", "flow", "leak", "overheat", "used")
            ]
            keys = "unit_of_measurement", "device_class", "state_class"
            assert [found[name][key] for key in keys] == ["kWh", "energy", "total"]
            assert "state_class" not in found["flat energy"]
            assert found["flat leak"]["device_class"] == "moisture"
    past = hass.past("sensor.flat_used")
    assert past == sorted(past)
    assert (past[0], past[-1]) == (900, 945)
    assert hass.complaints() == []


def test_all_is_sent_again_when_home_assistant_restarts(start, tmp_path):
    broker = Broker(tmp_path)
    with broker.running():
        start({"url": broker.url, "home_assistant": True}, meters=[CELLAR]).send(
            TELOSB, telosb(1, 23.5)
        )
        before = wait_for(lambda: len(found := retained(broker)) == 6 and found)
        place = "-h", "127.0.0.1", "-p", broker.port
        wait_for(lambda: not retained(broker, "--remove-retained"))
        output_of("mosquitto_pub", *place, "-t", "homeassistant/status", "-m", "online")
        wait_for(lambda: retained(broker) == before)


def test_what_changed_while_the_daemon_or_the_broker_was_away_is_made_up_for(start, tmp_path):
    broker = Broker(tmp_path)
    meters = [{"match": "127.0.1.0/24", "profile": "contiki-telosb"}]
    with broker.running():
        output = {"url": broker.url, "home_assistant": True, "only": "127.0.1.0/30"}
        daemon = start(output, meters=meters)
        for meter in (1, 2, 4):
            daemon.send(TELOSB, telosb(1, meter), meter=meter)
        wait_for(lambda: states(broker) == ["1.0", "2.0", "33.06", "33.06"])
        daemon.stop()
        wait_for(lambda: retained(broker).get("availability") == "offline")
    assert cli("meters", "forget", "127.0.1.1", "--config", daemon.path).returncode == 0
    daemon.start().send(telosb(2, 5), telosb(3, 6), meter=2)
    with broker.running():
        wait_for(lambda: states(broker) == ["33.06", "6.0"] and len(retained(broker)) == 6)
        daemon.config["meters"][0]["profile"] = "contiki-netflow"
        daemon.reload()
        wait_for(lambda: len(retained(broker)) == 2)  # the gateway's and the meter's availability


def test_a_removal_is_repeated_for_a_home_assistant_that_was_away(start, tmp_path):
    broker = Broker(tmp_path)
    place = "-h", "127.0.0.1", "-p", str(broker.port)
    with broker.running():
        daemon = start({"url": broker.url, "home_assistant": True}, meters=[CELLAR])
        daemon.send(TELOSB, telosb(1, 23.5))
        wait_for(lambda: len(retained(broker)) == 6)
        assert cli("meters", "forget", "cellar", "--config", daemon.path).returncode == 0
        wait_for(lambda: len(retained(broker)) == 1)
        flags = "-t", "homeassistant/sensor/+/+/config", "-F", "%l", "-C", "2", "-W", "30"
        with subprocess.Popen(["mosquitto_sub", *place, *flags], stdout=subprocess.PIPE) as away:
            birth = "mosquitto_pub", *place, "-t", "homeassistant/status", "-m", "online"
            wait_for(lambda: output_of(*birth) or away.poll() is not None)
            assert away.stdout.read().split() == [b"0", b"0"]


def test_a_stored_reading_is_not_published_and_a_counter_is_not_retained(start, tmp_path):
    broker = Broker(tmp_path)
    meters = [{"match": "127.0.1.1", "name": "flat", "profile": "heat"}]
    with broker.running():
        output = {"url": broker.url, "home_assistant": True}
        daemon = start(output, meters=meters, profiles={"heat": HEAT})
        daemon.send(HEAT_TEMPLATE, heat(1, 900, flow=60))
        wait_for(lambda: states(broker) == ["60"])
        daemon.stop()
        daemon.start().send(heat(2, 910, flow=61))
        wait_for(lambda: states(broker) == ["61"])
        daemon.kill()
        (config,) = (each for each in retained(broker).values() if '"name":"energy"' in each)
        place = "-h", "127.0.0.1", "-p", broker.port
        output_of("mosquitto_pub", *place, "-r", "-t", json.loads(config)["state_topic"], "-m", "7")
        daemon.start()  # It clears what a release has retained, and does not go back to 60.
        wait_for(lambda: retained(broker).get("availability") == "online")
        assert states(broker) == ["61"]


@pytest.mark.parametrize("is_dated", [True, False], ids=["until, entered late", "a new match"])
def test_a_swap_by_a_reload_keeps_the_entities_and_the_order(start, tmp_path, is_dated):
    def heard(end):
        lines = (line.split(" ", 1) for line in log.read_text().split("\n")[:-1])
        return [text for topic, text in lines if topic.endswith(end)]

    def totals():
        return [float(each) for each in heard(f"{device}-used/state") if each]

    broker, log = Broker(tmp_path), tmp_path / "heard"
    device = blake2s(b"127.0.1.1", digest_size=8).hexdigest()
    old, new = ({"match": f"127.0.1.{n}", "name": "flat"} for n in (1, 2))
    wide = {"match": "127.0.1.0/24", "profile": "heat"}
    flags = "-h", "127.0.0.1", "-p", broker.port, "-t", "homeassistant/#", "-F", "%t %p"
    with broker.running(), log.open("w") as out, running("mosquitto_sub", *flags, stdout=out):
        output = {"url": broker.url, "home_assistant": True}
        daemon = start(output, meters=[wide, old], profiles={"heat": HEAT})
        daemon.send(HEAT_TEMPLATE, heat(1, 900))
        wait_for(lambda: 900 in totals())
        until = typed(time.time())
        time.sleep(1.1)
        daemon.send(heat(2, 950))
        wait_for(lambda: 950 in totals())  # So the new device's record is the later one.
        daemon.send(HEAT_TEMPLATE, heat(1, 5), meter=2)
        wait_for(lambda: len(set(heard("-used/config"))) == 2)
        daemon.config["meters"] = [wide, old | {"until": until}, new] if is_dated else [wide, new]
        daemon.reload()
        wait_for(lambda: "" in heard("-leak/config"))  # The new meter was a device of its own.
        daemon.send(heat(2, 105), meter=2)
        wait_for(lambda: totals()[-1] == (1000 if is_dated else 1050))
        assert totals() == sorted(totals())
        assert {each[:16] for each in retained(broker) if each.endswith("/config")} == {device}
