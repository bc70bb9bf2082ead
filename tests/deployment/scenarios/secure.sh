#!/bin/bash
# `prepare` writes a configuration into this folder. `send` gets readings through its daemon.
set -eux
readings=/var/lib/tinyipfix-mediator/secure.jsonl
eventually() { for _ in $(seq 600); do eval "$1" && return; sleep 0.2; done; false; }

if [ "$1" = prepare ]; then
  echo "by-key:$(openssl rand -hex 16)" >keys
  openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout own.pem -out own.pem \
    -subj /CN=other -addext subjectAltName=DNS:by-certificate
  chmod 640 keys own.pem
  cat >config.yaml <<YAML
listeners:
  - {url: "dtls://127.0.0.1", tls: {cert: own.pem, ca: own.pem}}
  - {url: "coaps://127.0.0.1", psk_file: keys}
outputs: [{name: file, url: "file://$readings"}]
YAML
  exit
fi

eventually "grep -q :1634 /proc/net/udp" # port 5684
tinyipfix-mediator simulate --to coaps://127.0.0.1 --psk-file keys --duration 1ms
eventually "grep -qs id:by-key $readings"
{
  printf '\x04\x0f\x00\x02\x0c\x80\x01\x80\x01\x00\x04\x00\x00\x7e\xd9\x08\x09\x01\x80\x06DTLS'
  eventually "grep -q id:by-certificate $readings"
} | openssl s_client -dtls1_2 -brief -connect 127.0.0.1:4740 -cert own.pem -cipher ECDHE-ECDSA-AES128-CCM8
grep id:by-certificate $readings
