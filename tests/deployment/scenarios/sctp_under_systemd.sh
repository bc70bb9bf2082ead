#!/bin/bash
# Runs after under_systemd.sh has installed the service, on a kernel that has SCTP.
set -eux
unit=tinyipfix-mediator
trap 'journalctl --no-pager -n 40 -u $unit' ERR
rm -r /etc/systemd/system/$unit.service.d
cat >/etc/tinyipfix-mediator/config.yaml <<'YAML'
listeners: [{url: "sctp://127.0.0.1:4739"}]
outputs: [{name: sctp, url: "sctp://127.0.0.1:4740", reconnect: 1s}]
YAML
systemctl daemon-reload
systemctl start $unit
timeout 200 python3 - <<'PYTHON'
import socket
collector, meter = (socket.socket(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_SCTP) for _ in "12")
collector.bind(("127.0.0.1", 4740))
collector.listen()
meter.connect(("127.0.0.1", 4739))
meter.send(bytes.fromhex("040f00 020c 8001 8001000400007ed9" "080901 8006") + b"SCTP")
connection = collector.accept()[0]
while not (message := connection.recv(65536)).endswith(b"SCTP"):
    assert message
PYTHON
echo "scenario complete"
