"""Two meters and the collector of a daemon that runs sctp.yaml. Needs only the standard library.

Usage: sctp_readings.py [COMMAND...], where the command is the daemon unless that runs already.
"""

import signal
import socket
import struct
import subprocess
import sys

SCTP_RECVRCVINFO = 32
MESSAGES = bytes.fromhex("040f00 020c 8001 8001000400007ed9 080901 8006")  # but for the value

signal.alarm(300)
collector = socket.socket(proto=socket.IPPROTO_SCTP)
collector.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
collector.bind(("127.0.0.1", 4740))
collector.listen()
daemon = subprocess.Popen(sys.argv[1:]) if sys.argv[1:] else None
association, (address, _) = collector.accept()
association.setsockopt(socket.IPPROTO_SCTP, SCTP_RECVRCVINFO, 1)
assert address == "127.0.0.4", address

for host, meter, value, stream in [
    ("127.0.1.1", socket.socket(type=socket.SOCK_DGRAM), b"UDP!", 0),
    ("127.0.1.2", socket.socket(proto=socket.IPPROTO_SCTP), b"SCTP", 1),
]:
    meter.bind((host, 0))
    meter.connect(("127.0.0.1", 4739))
    meter.send(MESSAGES + value)
    while not (received := association.recvmsg(65536, 256))[0].endswith(value):
        assert received[0], "the association has ended"
    message, [(_, _, info)], *_ = received
    assert struct.unpack_from("!HH", message) == (10, len(message))
    assert struct.unpack_from("H", info) == (stream,)

if daemon:
    daemon.terminate()
    assert daemon.wait() == 0
print("the SCTP collector has both readings")
