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
    ports: ["127.0.0.1:${MQTT_PORT:-1883}:1883", "127.0.0.1:${WS_PORT:-9001}:9001"]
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
      # It has no published port, and only the cloud, the trainer and Grafana are on its network.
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
      # A second is ten minutes to the simulated packs. For real ones, 60 is enough.
      CELLGAUGE_HISTORY_STEP_S: ${HISTORY_STEP_S:-1}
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
    build: {context: ., dockerfile: deploy/Dockerfile, target: trainer, args: [TORCH_INDEX]}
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
      CELLGAUGE_FAULTS: ${FAULTS:-}
      CELLGAUGE_SPEED: ${SPEED:-600}
      CELLGAUGE_HEARTBEAT_FILE: /data/heartbeat
    volumes: ["fleet:/data"]
    depends_on:
      cloud: {condition: service_healthy}
    healthcheck: *heartbeat

  # With `docker compose --profile grafana up`. A viewer of Grafana can send any SQL, so it gets a role that only reads.
  grafana-role:
    <<: *service
    profiles: [grafana]
    image: postgres:15.14-alpine
    user: postgres
    restart: "no"
    command: [psql, -h, postgres, -U, cellgauge, -v, ON_ERROR_STOP=1, -f, /reader.sql]
    networks: [store]
    volumes: ["./deploy/grafana/reader.sql:/reader.sql:ro"]
    depends_on:
      cloud: {condition: service_healthy}

  grafana:
    <<: *service
    profiles: [grafana]
    image: grafana/grafana:12.1.1
    user: "472"
    environment:
      # Anyone who reaches it may look, and nobody can log in, so there is no default password.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/provisioning/dashboards/fleet.json
    ports: ["127.0.0.1:${GRAFANA_PORT:-3000}:3000"]
    networks: [default, store]
    volumes:
      - ./deploy/grafana/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./deploy/grafana/datasources:/etc/grafana/provisioning/datasources:ro
      - grafana:/var/lib/grafana
    depends_on:
      grafana-role: {condition: service_completed_successfully}
    healthcheck:
      <<: *checks
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]

networks:
  store:
    internal: true

volumes:
  broker:
  cloud:
  database:
  fleet:
  grafana:
  logins:
  trainer:
