"""A heat meter with a total, an alarm and a bit."""

import struct
from datetime import UTC, datetime

from tests.support.messages import data, template

HEAT = {
    "enterprise": 32473,
    "elements": [
        {
            "id": 1,
            "name": "energy",
            "type": "unsigned32",
            "semantics": "totalCounter",
            "unit": "kWh",
            "total": "used",
        },
        {
            "id": 2,
            "name": "flow",
            "type": "unsigned8",
            "unit": "Cel",
            "alarms": {"overheat": {"above": 90}},
        },
        {
            "id": 3,
            "name": "state",
            "type": "unsigned8",
            "semantics": "flags",
            "bits": {0: "leak"},
            "home_assistant": {"readings": {"leak": {"device_class": "moisture"}}},
        },
    ],
}
HEAT_TEMPLATE = template([(32473, 1, 4), (32473, 2, 1), (32473, 3, 1)])


def heat(sequence, energy, flow=60, state=0):
    return data(sequence, struct.pack("!IBB", energy, flow, state))


def typed(seconds):
    """Return the next whole second as a date for the configuration."""
    return datetime.fromtimestamp(int(seconds) + 1, UTC).isoformat()
