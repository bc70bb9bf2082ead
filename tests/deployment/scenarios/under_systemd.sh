#!/bin/bash
# Runs inside the container of test_systemd.py, and does what docs/deployment.md tells operators.
set -eux
unit=tinyipfix-mediator config=/etc/tinyipfix-mediator/config.yaml state=/var/lib/tinyipfix-mediator
trap 'journalctl --no-pager -n 40 -u $unit' ERR
eventually() { for _ in $(seq 300); do eval "$1" && return; sleep 0.2; done; false; }
lines() { eventually "[ \$(sort -u $state/r.jsonl | wc -l) = $1 ]"; }
reading() { $unit simulate --meters 1 --duration 1ms; }
show() { systemctl show --value -p "$1" $unit; }

/source/systemd/install
systemctl enable --now $unit.socket $unit.service
$unit status

# A reload adds a file output.
mosquitto_passwd -b -c /etc/mosquitto/passwords gateway s3cret
chown mosquitto /etc/mosquitto/passwords
printf 'listener 1883 127.0.0.1\npassword_file /etc/mosquitto/passwords\n' >/etc/mosquitto/conf.d/own.conf
systemctl start mosquitto
(umask 077 && echo s3cret >/etc/tinyipfix-mediator/mqtt-password)
echo "  - {name: file, url: 'file://$state/r.jsonl'}" >>$config
systemctl reload $unit
eventually "$unit status | grep -q r.jsonl"
reading
lines 1

pid=$(show MainPID)
[ "$(stat -c %u /proc/"$pid")" != 0 ]
grep -E "^Seccomp:\s+2" /proc/"$pid"/status
journalctl -u $unit -p warning | grep "cannot connect" # the collector of the minimal example
journalctl -u $unit -p warning | (! grep listening)
journalctl -u $unit | grep "from_systemd"

cp $config /good.yaml
echo "nonsense: 1" >>$config
if systemctl reload $unit; then false; fi
[ "$(show MainPID)" = "$pid" ]
cp /good.yaml $config

# What arrives while it is stopped waits in the socket, and starts it.
systemctl stop $unit.service
reading
lines 2

# A process that hangs is restarted by the watchdog. The drop-ins take effect at the same time.
cat >>$config <<'YAML'
  - {name: broker, url: "mqtt://127.0.0.1", retain: true, username: gateway, password_file: $CREDENTIALS_DIRECTORY/mqtt}
admin: {url: "http://127.0.0.1:9739"}
YAML
python3 -c '
import os, time
master, slave = os.openpty()
os.fchown(slave, 0, 20); os.fchmod(slave, 0o660); os.symlink(os.ttyname(slave), "/dev/line")
while not os.path.exists("/go"): time.sleep(0.1)
os.write(master, b"IT\x20\1\2\3\x13\0\0\0\0\5"); time.sleep(60)' &
sed -i 's|^outputs:|  - {url: "serial:///dev/line", protocol: dtpdia}\n&|' $config
groupadd --system tinyipfix-keys
mkdir /etc/systemd/system/$unit.service.d
cp /source/systemd/*.conf /etc/systemd/system/$unit.service.d/
printf '[Service]\nWatchdogSec=5\nDeviceAllow=char-pts rw\n' >/etc/systemd/system/$unit.service.d/test.conf
systemctl daemon-reload
systemctl restart $unit
sleep 7
[ "$(show NRestarts)" = 0 ]
kill -STOP "$(show MainPID)"
eventually '[ "$(show NRestarts)" = 1 ] && [ "$(show ActiveState)" = active ]'
reading
lines 3
mosquitto_sub -h 127.0.0.1 -u gateway -P s3cret -t 'tinyipfix/#' -C 1 -W 30 | grep 127.1.0.1
touch /go
lines 4
python3 -c 'import urllib.request as u; print(u.urlopen("http://127.0.0.1:9739/metrics").read())' | grep -c tinyipfix_process

systemctl stop $unit.socket $unit.service
[ "$(show Result)" = success ]
$unit meters | grep 127.1.0.1
echo "scenario complete"
