"""Against librdkafka's mock cluster, which fails on request."""

import asyncio
import ctypes
import ctypes.util
import json
import os
import time

import pytest
from aiokafka import AIOKafkaConsumer, TopicPartition

from tests.support.messages import LARGE, data, large, template
from tests.support.tools import wait_for

LIBRARY = ctypes.util.find_library("rdkafka")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not LIBRARY, reason="librdkafka is not installed"),
]

PRODUCE = 0
UNKNOWN, TOO_LARGE, INVALID_TIMESTAMP, INVALID_RECORD = -1, 10, 32, 87


class Cluster:
    def __init__(self):
        self.library = library = ctypes.CDLL(LIBRARY)
        library.rd_kafka_new.restype = library.rd_kafka_mock_cluster_new.restype = ctypes.c_void_p
        library.rd_kafka_conf_new.restype = ctypes.c_void_p
        library.rd_kafka_mock_cluster_bootstraps.restype = ctypes.c_char_p
        self.client = ctypes.c_void_p(
            library.rd_kafka_new(0, None, ctypes.create_string_buffer(99), 99)
        )
        self.cluster = ctypes.c_void_p(library.rd_kafka_mock_cluster_new(self.client, 1))
        self.call("topic_create", b"readings", 1, 1)
        self.address = self.call("cluster_bootstraps").decode()
        self.output = {"url": f"kafka://{self.address}/readings", "format": "json"}

    def call(self, name, *arguments):
        return getattr(self.library, f"rd_kafka_mock_{name}")(self.cluster, *arguments)

    def fail(self, *errors):
        array = (ctypes.c_int * len(errors))(*errors)
        self.call("push_request_errors_array", PRODUCE, ctypes.c_size_t(len(errors)), array)

    def records(self):
        """Each with its Kafka timestamp."""

        async def consume():
            async with AIOKafkaConsumer(bootstrap_servers=self.address) as consumer:
                consumer.assign([partition := TopicPartition("readings", 0)])
                end = (await consumer.end_offsets([partition]))[partition]
                consumer.seek(partition, 0)
                return [await consumer.getone() for _ in range(end)]

        return [
            json.loads(each.value) | {"stamp": each.timestamp} for each in asyncio.run(consume())
        ]

    def numbers(self):
        return [int(each["fields"].get("32473/1", "-1"), 16) for each in self.records()]


@pytest.fixture
def cluster():
    made = Cluster()
    yield made
    made.call("cluster_destroy")
    made.library.rd_kafka_destroy(made.client)


def with_backlog(start, cluster, *messages, **keys):
    cluster.call("broker_set_down", 1)
    daemon = start(cluster.output | keys)
    daemon.send(template(), LARGE, *messages)
    daemon.wait_received(2 + len(messages))
    return daemon


@pytest.mark.parametrize("errors", [[UNKNOWN], [TOO_LARGE], [0, UNKNOWN, UNKNOWN, UNKNOWN]])
def test_first_copies_are_in_order_when_a_request_fails(start, cluster, errors):
    daemon = with_backlog(start, cluster, *map(data, range(200)))
    cluster.fail(*errors)
    cluster.call("broker_set_up", 1)
    daemon.wait_delivered()
    assert cluster.numbers() == list(range(200))


@pytest.mark.parametrize("error", [TOO_LARGE, INVALID_RECORD])
def test_a_record_that_the_broker_will_not_take_is_skipped(start, cluster, error):
    daemon = with_backlog(start, cluster, large(1), data(2), data(3), data(4))
    cluster.fail(error, error, *[error, 0] * 3)  # the requests that hold that record
    cluster.call("broker_set_up", 1)
    daemon.wait_delivered()
    assert (cluster.numbers(), daemon.output()["skippedRecords"]) == ([2, 3, 4], 1)


def test_a_broker_that_refuses_everything_makes_us_skip_nothing(start, cluster):
    daemon = with_backlog(start, cluster, *map(data, range(20)))
    cluster.fail(*[TOO_LARGE] * 20)
    cluster.call("broker_set_up", 1)
    daemon.wait_delivered()
    assert (sorted(cluster.numbers()), daemon.output()["skippedRecords"]) == (list(range(20)), 0)


@pytest.mark.parametrize("refused", [False, True])
def test_the_timestamp_is_the_time_of_arrival_unless_the_broker_refuses_it(start, cluster, refused):
    daemon = with_backlog(start, cluster, data(1))
    time.sleep(0.01)
    outage_ended = time.time() * 1000
    cluster.fail(*[INVALID_TIMESTAMP] * refused)
    cluster.call("broker_set_up", 1)
    daemon.wait_delivered()
    assert [each["stamp"] >= outage_ended for each in cluster.records()] == [refused]


def test_a_broker_that_goes_silent_again_and_again_leaks_no_connection(start, cluster):
    daemon = start(cluster.output | {"timeout": "500ms"})
    daemon.send(template(), data(0))

    def descriptors():
        daemon.wait_delivered()
        time.sleep(0.5)
        return len(os.listdir(f"/proc/{daemon.process.pid}/fd"))

    daemon.wait_received(2)
    before = descriptors()
    for number in range(1, 5):
        cluster.call("broker_set_rtt", 1, 60_000)
        daemon.send(data(number))
        wait_for(lambda: daemon.output()["state"] == "down")
        cluster.call("broker_set_rtt", 1, 0)
        daemon.wait_delivered()
    assert (descriptors() <= before, set(cluster.numbers())) == (True, set(range(5)))
