#!/bin/bash
# On a kernel that has SCTP, once systemd/install has run.
set -eux
unit=tinyipfix-mediator
trap 'journalctl --no-pager -n 40 -u $unit' ERR
cp /scenarios/sctp.yaml /etc/tinyipfix-mediator/config.yaml
rm -rf /etc/systemd/system/$unit.service.d
mkdir /etc/systemd/system/$unit.service.d
printf '[Service]\nExecStartPre=/usr/bin/python3 /scenarios/sandbox.py\n' >/etc/systemd/system/$unit.service.d/test.conf
systemd-sysusers --inline 'g tinyipfix-keys -'
cp /source/systemd/keys.conf /etc/systemd/system/$unit.service.d/

# The uplink never comes, and the clock is never set.
targets="network-online.target time-set.target time-sync.target"
printf '[Unit]\nWants=%s\nBefore=%s\n[Service]\nType=oneshot\nExecStart=sleep infinity\n' \
  "$targets" "$targets" >/etc/systemd/system/never.service
systemctl daemon-reload
systemctl start --no-block never.service

timeout 300 systemctl start $unit.socket $unit.service
python3 /scenarios/sctp_readings.py
systemctl list-jobs | grep -c 'target *start *waiting' | grep -x 3

# DTLS and CoAP in the same sandbox, with keys that only the group may read.
cd /etc/tinyipfix-mediator
bash /scenarios/secure.sh prepare
chgrp tinyipfix-keys keys own.pem
systemctl reload $unit
bash /scenarios/secure.sh send

systemctl stop $unit.socket $unit.service
[ "$(systemctl show --value -p Result $unit)" = success ]
echo "scenario complete"
