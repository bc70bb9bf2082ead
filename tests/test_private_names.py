"""The few private names of libraries that the product needs. These fail if a library drops one."""

import asyncio
import contextlib
import socket
import ssl

import trustme
from aiocoap.numbers import ContentFormat, OptionNumber
from aiokafka import AIOKafkaProducer
from aiokafka.errors import for_code
from paho.mqtt.enums import CallbackAPIVersion

from mediator.listeners.credentials import verified_chain
from mediator.listeners.mqtt_link import FedClient
from mediator.outputs.transports.kafka import sending_tasks, teach_invalid_record
from mediator.wire import coap


def test_aiocoap_keeps_unknown_numbers_in_the_tables_that_we_empty():
    before = [len(table) for table in coap.known_numbers()]
    with coap.forgetting():
        OptionNumber(64_999), ContentFormat(64_999)
        assert [len(table) for table in coap.known_numbers()] == [n + 1 for n in before]
    assert [len(table) for table in coap.known_numbers()] == before


def test_aiokafka_learns_the_error_for_an_invalid_record():
    teach_invalid_record()
    assert for_code(87).errno == 87


async def test_the_tasks_in_which_aiokafka_sends_are_found():
    producer = AIOKafkaProducer(bootstrap_servers="127.0.0.1:1")
    await producer._sender.start()
    flushing = asyncio.create_task(producer._message_accumulator.flush())
    assert set(sending_tasks(producer)) == {producer._sender.sender_task, flushing}
    await asyncio.sleep(0)
    await producer.stop()


def test_a_peers_chain_can_be_read():
    authority = trustme.CA()
    server, client = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.create_default_context()
    authority.create_child_ca().issue_cert("meter.test").configure_cert(server)
    authority.configure_trust(client)
    there, back = ssl.MemoryBIO(), ssl.MemoryBIO()
    near = client.wrap_bio(back, there, server_hostname="meter.test")
    for end in [near, server.wrap_bio(there, back, server_side=True)] * 3:
        with contextlib.suppress(ssl.SSLWantReadError):
            end.do_handshake()
    assert len(verified_chain(near)) == 3


def test_paho_reads_what_it_is_fed_and_writes_packets_as_they_are():
    client, answers = FedClient(CallbackAPIVersion.VERSION2), []
    client.on_connect = lambda *details: answers.append(details[3])
    with socket.create_server(("127.0.0.1", 0)) as server:
        client.connect(*server.getsockname())
        with server.accept()[0] as peer, client.socket():
            client.fed = b"\x20\2\0\0"
            client.loop_read()
            client.send_packets(b"\x40\2\0\1\xc0\0")
            client.socket().shutdown(socket.SHUT_WR)
            assert peer.makefile("rb").read().endswith(b"\x40\2\0\1\xc0\0")
    assert answers == ["Success"]
