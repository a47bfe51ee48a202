# An agent for each of your pack files, and no simulated fleet. deploy/own-packs.env selects this file.
# With a name of its own it has volumes of its own, so no simulated pack gets into the record.
name: cellgauge-own

services:
  cloud:
    environment:
      CELLGAUGE_FLEET_DIR: ""
      CELLGAUGE_HISTORY_STEP_S: ${HISTORY_STEP_S:-60}

  fleet:
    profiles: [simulated]

  # Its image takes gigabytes. `docker compose --profile trainer up` adds it.
  trainer:
    profiles: [trainer]
    environment:
      CELLGAUGE_TRAIN_MIN_LABELS: ${TRAIN_MIN_LABELS:-}

  agents:
    restart: unless-stopped
    security_opt: ["no-new-privileges:true"]
    cap_drop: [ALL]
    pull_policy: build
    # The cloud's image, because the edge's reads no files.
    build: {context: ., dockerfile: deploy/Dockerfile, target: cloud}
    command: [agents, --config=/packs, "--mqtt-url=mqtt://127.0.0.1:${MQTT_PORT:-1883}"]
    environment:
      # It makes a broker login for each pack.
      CELLGAUGE_PASSWORDS_FILE: /logins/passwords
      CELLGAUGE_HEARTBEAT_FILE: /data/heartbeat
    # So that a pack file means what it does outside: a broker on 127.0.0.1, or a CAN bus.
    network_mode: host
    volumes:
      - agents:/data
      - logins:/logins
      - {type: bind, source: "${PACKS_DIR:-./packs}", target: /packs, read_only: true}
    stop_grace_period: 30s
    depends_on:
      cloud: {condition: service_healthy}
    healthcheck:
      interval: 5s
      timeout: 5s
      retries: 5
      start_period: 120s
      test:
        - CMD
        - python
        - -c
        - import os, sys, time; sys.exit(time.time() - os.path.getmtime("/data/heartbeat") > 120)

volumes:
  agents:
