listeners:
  - url: udp://[::]:4739
outputs:
  - name: collector
    url: tcp://127.0.0.1:4739
    reconnect: 5s
