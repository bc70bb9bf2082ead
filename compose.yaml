services:
  mediator:
    build: .
    image: tinyipfix-mediator
    # A meter is its address, and Docker's port mapping can replace that.
    network_mode: host
    restart: unless-stopped
    stop_grace_period: 30s
    read_only: true
    tmpfs: [/tmp]  # for `replay`, and for large answers of `export --every`
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    volumes:
      - state:/var/lib/tinyipfix-mediator
      # A folder, so that an edited config.yaml is seen at a reload.
      # - ./etc:/etc/tinyipfix-mediator:ro
    logging:
      driver: local  # which rotates

volumes:
  state:
