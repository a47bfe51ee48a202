# The whole system with a simulated fleet: docker compose up
name: cellgauge

x-service: &service
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]
  cap_drop: [ALL]

x-checks: &checks
  interval: 5s
  timeout: 5s
  retries: 5
  start_period: 120s

# A service with no port touches a file while its loop turns.
x-heartbeat: &heartbeat
  <<: *checks
  test:
    - CMD
    - python
    - -c
    - import os, sys, time; sys.exit(time.time() - os.path.getmtime(os.environ["CELLGAUGE_HEARTBEAT_FILE"]) > 120)

services:
  mosquitto:
    <<: *service
    image: eclipse-mosquitto:2.0.22
    user: "1883:1883"
    command: [sh, /mosquitto/config/broker.sh, /mosquitto/config/mosquitto.conf, /logins/passwords, /mosquitto/data/passwords]
    ports: ["127.0.0.1:${MQTT_PORT:-1883}:1883"]
    volumes:
      - ./deploy/broker.sh:/mosquitto/config/broker.sh:ro
      - ./deploy/mosquitto.acl:/mosquitto/config/mosquitto.acl:ro
      - ./deploy/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - broker:/mosquitto/data
      - logins:/logins:ro
    healthcheck:
      <<: *checks
      test: [CMD, mosquitto_sub, -h, 127.0.0.1, -p, "1883", -t, cellgauge/health, -E]

  postgres:
    <<: *service
    image: postgres:15.14-alpine
    user: postgres
    environment:
      POSTGRES_USER: cellgauge
      # It has no published port, and only the cloud and the trainer are on its network.
      POSTGRES_HOST_AUTH_METHOD: trust
    networks: [store]
    volumes: ["database:/var/lib/postgresql/data"]
    healthcheck:
      <<: *checks
      test: [CMD, pg_isready, -h, 127.0.0.1, -p, "5432", -U, cellgauge]

  redis:
    <<: *service
    image: redis:7.4.6-alpine
    user: redis
    # Live state is replaced every second, so none of it is saved.
    command: [redis-server, --save, "", --appendonly, "no"]
    networks: [store]
    healthcheck:
      <<: *checks
      test: [CMD, redis-cli, -e, ping]

  cloud:
    <<: *service
    build: {context: ., dockerfile: deploy/Dockerfile, target: cloud}
    command: [cloud]
    environment:
      CELLGAUGE_MQTT_URL: mqtt://mosquitto:1883
      CELLGAUGE_DATABASE_URL: postgresql://cellgauge@postgres:5432/cellgauge
      CELLGAUGE_REDIS_URL: redis://redis:6379
      CELLGAUGE_HTTP_HOST: 0.0.0.0
      CELLGAUGE_HTTP_PORT: "8000"
      CELLGAUGE_OPEN_READS: "true"
      # At its first start it makes its own broker login, and one for each simulated pack.
      CELLGAUGE_PASSWORDS_FILE: /logins/passwords
      CELLGAUGE_FLEET_DIR: /fleet
      CELLGAUGE_PACKS: ${PACKS:-6}
    ports: ["127.0.0.1:${HTTP_PORT:-8000}:8000"]
    networks: [default, store]
    volumes: ["cloud:/data", "logins:/logins", "fleet:/fleet"]
    depends_on:
      mosquitto: {condition: service_healthy}
      postgres: {condition: service_healthy}
      redis: {condition: service_healthy}
    healthcheck:
      <<: *checks
      test:
        - CMD
        - python
        - -c
        - import http.client, sys; c = http.client.HTTPConnection("127.0.0.1:8000"); c.request("GET", "/readyz"); sys.exit(c.getresponse().status != 200)

  trainer:
    <<: *service
    build: {context: ., dockerfile: deploy/Dockerfile, target: trainer}
    command: [trainer]
    environment:
      CELLGAUGE_DATABASE_URL: postgresql://cellgauge@postgres:5432/cellgauge
      CELLGAUGE_HEARTBEAT_FILE: /data/heartbeat
    networks: [store]
    volumes: ["trainer:/data"]
    depends_on:
      postgres: {condition: service_healthy}
    healthcheck: *heartbeat

  fleet:
    <<: *service
    build: {context: ., dockerfile: deploy/Dockerfile, target: edge}
    command: [fleet]
    environment:
      CELLGAUGE_MQTT_URL: mqtt://mosquitto:1883
      CELLGAUGE_PACKS: ${PACKS:-6}
      CELLGAUGE_SPEED: ${SPEED:-600}
      CELLGAUGE_HEARTBEAT_FILE: /data/heartbeat
    volumes: ["fleet:/data"]
    depends_on:
      cloud: {condition: service_healthy}
    healthcheck: *heartbeat

networks:
  store:
    internal: true

volumes:
  broker:
  cloud:
  database:
  fleet:
  logins:
  trainer:
