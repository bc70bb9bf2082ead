"""A meter that sends three records to the daemon on this machine. On a board, join the network
first, and give the gateway's address. room.py comes from `elements --for micropython`."""

import socket

from room import ROOM
from tinyipfix import Exporter

udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
udp.connect(socket.getaddrinfo("127.0.0.1", 4739)[0][-1])

exporter = Exporter(udp.send, size=64, repeat=10)
for step in range(3):
    exporter.add(ROOM, {"temperature": 1825 + step, "humidity": 120})
exporter.flush()
