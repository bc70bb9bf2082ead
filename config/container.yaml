# The image's default: each reading is a JSON line in the container's log.
# Mount your own file over /etc/tinyipfix-mediator/config.yaml.
listeners:
  - url: udp://[::]:4739
outputs:
  - name: log
    url: "stdout:"
