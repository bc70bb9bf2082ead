"""Events as the LoRaWAN network servers write them.

Each kind was parsed strictly into its maker's own Protocol Buffers: ChirpStack's with `chirpstack-api`, and
those of The Things Stack with its messages.proto.
"""

import json
from base64 import b64encode
from datetime import UTC, datetime

from tests.support.core import START

SHED, BARN = "eui:02aabbfffe000001", "eui:02aabbfffe000002"
APPLICATION = "17c82e96-be03-4f38-aef3-f83d48582d97"
TOPICS = {
    "chirpstack": f"application/{APPLICATION}/device/02aabbfffe000001/event/up",
    "things-stack": "v3/farm@ttn/devices/barn/up",
}
KEY = "c2VjcmV0LXNlc3Npb24ta2V5LTAxMjM0"

DEVICE_INFO = {
    "tenantId": "52f14cd4-c6f1-4fbd-8f87-4025e1d49242",
    "tenantName": "ChirpStack",
    "applicationId": APPLICATION,
    "applicationName": "farm",
    "deviceProfileId": "14855bf7-d10d-4aee-b618-ebfcb64dc7ad",
    "deviceProfileName": "thermometer",
    "deviceName": "shed",
    "devEui": "02aabbfffe000001",
    "deviceClassEnabled": "CLASS_A",
    "tags": {"field": "north"},
}
DEVICE_IDS = {
    "device_id": "barn",
    "application_ids": {"application_id": "farm"},
    "dev_eui": "02AABBFFFE000002",
    "join_eui": "0000000000000000",
    "dev_addr": "260B1234",
}


def stamp(date):
    return datetime.fromtimestamp(date // 1000, UTC).strftime(f"%Y-%m-%dT%H:%M:%S.{date % 1000:03}")


def without_none(members):
    return {key: value for key, value in members.items() if value is not None}


def chirpstack(counter=7, decoded=None, date=START, payload=b"\0\xe7", session="00189440", **more):
    """A member that is given as None is left out."""
    event = {
        "deduplicationId": f"7c1f0e52-3b6a-4d19-9a40-{counter:012x}",
        "time": stamp(date) + "+00:00",
        "deviceInfo": DEVICE_INFO,
        "devAddr": session,
        "adr": True,
        "dr": 5,
        "fCnt": counter,
        "fPort": 10,
        "confirmed": False,
        "data": b64encode(payload).decode(),
        "object": decoded,
        "rxInfo": [
            {"gatewayId": "0016c001f153a14c", "uplinkId": 4217, "rssi": -90, "snr": -3.25},
            {"gatewayId": "0016c001f153a14d", "uplinkId": 901, "rssi": -97, "snr": 6.5},
        ],
        "txInfo": {
            "frequency": 867100000,
            "modulation": {"lora": {"bandwidth": 125000, "spreadingFactor": 7}},
        },
    }
    return json.dumps(without_none(event | more)).encode()


def things_stack(
    counter=7, decoded=None, date=START, payload=b"\0\xe7", session="260B1234", ids=(), **more
):
    uplink = {
        "session_key_id": "AYfqmb0pc/1uRZv9xUydgQ==",
        "f_port": 10,
        "f_cnt": counter or None,
        "frm_payload": b64encode(payload).decode() or None,
        "decoded_payload": decoded,
        "rx_metadata": [
            {"gateway_ids": {"gateway_id": "hill"}, "rssi": -90, "snr": -3.25},
            {"gateway_ids": {"gateway_id": "mast"}, "rssi": -97, "channel_rssi": -97, "snr": 6.5},
        ],
        "settings": {
            "data_rate": {"lora": {"bandwidth": 125000, "spreading_factor": 7}},
            "frequency": "867100000",
        },
        "received_at": stamp(date) + "456789Z",
        "consumed_airtime": "0.046336s",
    }
    event = {
        "end_device_ids": without_none(DEVICE_IDS | {"dev_addr": session} | dict(ids)),
        "correlation_ids": ["gs:uplink:01HQ3V5Z8N4K7T2M9X6B1C0D3E"],
        "received_at": stamp(date + 210) + "000001Z",
        "simulated": more.pop("simulated", None),
        "uplink_message": without_none(uplink | more),
    }
    return json.dumps(without_none(event)).encode()


UPLINKS = {"chirpstack": chirpstack, "things-stack": things_stack}
METERS = {"chirpstack": SHED, "things-stack": BARN}
ENCRYPTED = {
    "chirpstack": {"joinServerContext": {"appSKey": {"kekLabel": "kek", "aesKey": KEY}}},
    "things-stack": {"app_s_key": {"kek_label": "kek", "encrypted_key": KEY}},
}

_TIME = stamp(START) + "Z"
_OF_CHIRPSTACK = {
    "join": {"devAddr": "00189440"} | ENCRYPTED["chirpstack"],
    "ack": {"queueItemId": APPLICATION, "acknowledged": True, "fCntDown": 3},
    "txack": {"downlinkId": 5, "fCntDown": 3, "txInfo": {"frequency": 869525000}},
    "log": {"level": "ERROR", "code": "UPLINK_CODEC", "description": "no", "context": {"a": "b"}},
    "status": {"margin": 7, "batteryLevel": 88.5},
    "location": {"location": {"latitude": 52.1, "longitude": 4.3}},
}
_DOWNLINK = {"f_port": 1, "f_cnt": 3, "frm_payload": "AQ==", "decoded_payload": {"valve": 1}}
_OF_THINGS_STACK = {
    "join_accept": {"received_at": _TIME} | ENCRYPTED["things-stack"],
    "uplink_normalized": {"f_cnt": 7, "normalized_payload": {"air": {"temperature": 23.1}}},
    "downlink_ack": _DOWNLINK,
    "downlink_nack": _DOWNLINK,
    "downlink_sent": _DOWNLINK,
    "downlink_queued": _DOWNLINK,
    "downlink_failed": {"downlink": _DOWNLINK},
    "downlink_queue_invalidated": {"downlinks": [_DOWNLINK]},
    "location_solved": {"service": "gps", "location": {"latitude": 52.1}},
    "service_data": {"service": "lora-cloud", "data": {"level": 3}},
}
OTHER_EVENTS = {
    "chirpstack": {
        name: json.dumps({"time": _TIME, "deviceInfo": DEVICE_INFO} | own).encode()
        for name, own in _OF_CHIRPSTACK.items()
    }
    | {"command": b'{"devEui": "02aabbfffe000001", "fPort": 1, "object": {"valve": 1}}'},
    "things-stack": {
        name: json.dumps({"end_device_ids": DEVICE_IDS, "received_at": _TIME, name: own}).encode()
        for name, own in _OF_THINGS_STACK.items()
    }
    | {"command": json.dumps({"downlinks": [_DOWNLINK]}).encode()},
}
