# The whole system with a simulated fleet: docker compose up
# PUBLIC_HOST opens it to a network: see docs/security.md. For your own packs, see docs/containers.md.
name: cellgauge

x-service: &service
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]
  cap_drop: [ALL]

# Every `up` builds, so that no image is older than this file. That takes seconds when little has changed.
x-built: &built
  <<: *service
  pull_policy: build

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
  # It makes the servers' passwords and any certificate, and ends. Each is in a volume that only its users mount.
  secrets:
    <<: *built
    build: {context: ., dockerfile: deploy/Dockerfile, target: cloud}
    restart: "no"
    command: [provision, /secrets, "--public-host=${PUBLIC_HOST:-}"]
    network_mode: none
    volumes:
      - authority:/secrets/authority
      - grafana-password:/secrets/grafana
      - postgres-password:/secrets/postgres
      - redis-password:/secrets/redis
      - tls:/secrets/tls

  mosquitto:
    <<: *built
    extends: {file: deploy/exposure.yml, service: "broker${PUBLIC_HOST:+-public}"}
    build: {context: ., dockerfile: deploy/Dockerfile, target: broker}
    ports: ["127.0.0.1:${MQTT_PORT:-1883}:1883", "127.0.0.1:${WS_PORT:-9001}:9001"]
    volumes: ["broker:/mosquitto/data", "logins:/logins:ro", "tls:/secrets/tls:ro"]
    depends_on: &secrets
      secrets: {condition: service_completed_successfully}
    healthcheck:
      <<: *checks
      # A broker that refuses a client with no login is answering too.
      test:
        - CMD-SHELL
        - said=$$(mosquitto_sub -h 127.0.0.1 -t cellgauge/health -E 2>&1) || echo "$$said" | grep -qi 'not authori'

  postgres:
    <<: *built
    build: {context: ., dockerfile: deploy/Dockerfile, target: database}
    command: [sh, /etc/cellgauge/database.sh]
    environment:
      POSTGRES_USER: cellgauge
      POSTGRES_PASSWORD_FILE: /secrets/postgres/password
    networks: [store]
    volumes: ["database:/var/lib/postgresql/data", "postgres-password:/secrets/postgres:ro"]
    depends_on: *secrets
    healthcheck:
      <<: *checks
      test: [CMD, pg_isready, -h, 127.0.0.1, -p, "5432", -U, cellgauge]

  redis:
    <<: *service
    image: redis:7.4.6-alpine
    user: redis
    # Live state is replaced every second, so none of it is saved.
    command: [sh, -c, 'exec redis-server --save "" --appendonly no --requirepass "$$(cat /secrets/redis/password)"']
    networks: [store]
    volumes: ["redis-password:/secrets/redis:ro"]
    depends_on: *secrets
    healthcheck:
      <<: *checks
      test: [CMD-SHELL, REDISCLI_AUTH=$$(cat /secrets/redis/password) redis-cli -e ping]

  cloud:
    <<: *built
    extends: {file: deploy/exposure.yml, service: "cloud${PUBLIC_HOST:+-public}"}
    build: {context: ., dockerfile: deploy/Dockerfile, target: cloud}
    command: [cloud]
    environment:
      CELLGAUGE_MQTT_URL: mqtt://mosquitto:1883
      CELLGAUGE_DATABASE_URL: postgresql://cellgauge@postgres:5432/cellgauge
      CELLGAUGE_DATABASE_PASSWORD_FILE: /secrets/postgres/password
      CELLGAUGE_REDIS_URL: redis://redis:6379
      CELLGAUGE_REDIS_PASSWORD_FILE: /secrets/redis/password
      CELLGAUGE_HTTP_HOST: 0.0.0.0
      CELLGAUGE_HTTP_PORT: "8000"
      # A second is ten minutes to the simulated packs. For real ones, 60 is enough.
      CELLGAUGE_HISTORY_STEP_S: ${HISTORY_STEP_S:-1}
      # At its first start it makes its own broker login, and one for each simulated pack.
      CELLGAUGE_PASSWORDS_FILE: /logins/passwords
      CELLGAUGE_FLEET_DIR: /fleet
      CELLGAUGE_PACKS: ${PACKS:-9}
      # Empty is the default. CELLGAUGE_NOTIFY_FILE also needs a mount, which deploy/exposure.yml adds.
      CELLGAUGE_NOTIFY_URLS: ${CELLGAUGE_NOTIFY_URLS:-}
      CELLGAUGE_NOTIFY_GROUP_S: ${CELLGAUGE_NOTIFY_GROUP_S:-}
      CELLGAUGE_PUBLIC_URL: ${CELLGAUGE_PUBLIC_URL:-}
      CELLGAUGE_READ_TOKEN: ${CELLGAUGE_READ_TOKEN:-}
      CELLGAUGE_IMPORT_MB: ${CELLGAUGE_IMPORT_MB:-}
    ports: ["127.0.0.1:${HTTP_PORT:-8000}:8000"]
    networks: [default, store]
    volumes:
      - cloud:/data
      - logins:/logins
      - fleet:/fleet
      - postgres-password:/secrets/postgres:ro
      - redis-password:/secrets/redis:ro
      - tls:/secrets/tls:ro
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
    <<: *built
    build: {context: ., dockerfile: deploy/Dockerfile, target: trainer, args: [TORCH_INDEX]}
    command: [trainer]
    environment:
      CELLGAUGE_DATABASE_URL: postgresql://cellgauge@postgres:5432/cellgauge
      CELLGAUGE_DATABASE_PASSWORD_FILE: /secrets/postgres/password
      # Half the usual, so that the simulated fleet has its first model within minutes.
      CELLGAUGE_TRAIN_MIN_LABELS: ${TRAIN_MIN_LABELS:-50}
      CELLGAUGE_HEARTBEAT_FILE: /data/heartbeat
    networks: [store]
    volumes: ["trainer:/data", "postgres-password:/secrets/postgres:ro"]
    depends_on:
      postgres: {condition: service_healthy}
    healthcheck: *heartbeat

  fleet:
    <<: *built
    build: {context: ., dockerfile: deploy/Dockerfile, target: edge}
    command: [fleet]
    environment:
      CELLGAUGE_MQTT_URL: mqtt://mosquitto:1883
      CELLGAUGE_PACKS: ${PACKS:-9}
      CELLGAUGE_FAULTS: ${FAULTS:-}
      CELLGAUGE_SPEED: ${SPEED:-600}
      CELLGAUGE_HISTORY_STEP_S: ${HISTORY_STEP_S:-1}
      CELLGAUGE_HEARTBEAT_FILE: /data/heartbeat
    volumes: ["fleet:/data"]
    depends_on:
      cloud: {condition: service_healthy}
    healthcheck: *heartbeat

  # With `docker compose --profile grafana up`. A viewer of Grafana can send any SQL, so it gets a role that only reads.
  grafana-role:
    <<: *built
    profiles: [grafana]
    build: {context: ., dockerfile: deploy/Dockerfile, target: database}
    restart: "no"
    command:
      - sh
      - -c
      - >-
        PGPASSWORD=$$(cat /secrets/postgres/password) psql -h postgres -U cellgauge -v ON_ERROR_STOP=1
        -f /etc/cellgauge/reader.sql -c "ALTER ROLE grafana PASSWORD '$$(cat /secrets/grafana/password)'"
    networks: [store]
    volumes: ["grafana-password:/secrets/grafana:ro", "postgres-password:/secrets/postgres:ro"]
    depends_on:
      cloud: {condition: service_healthy}

  grafana:
    <<: *built
    profiles: [grafana]
    build: {context: ., dockerfile: deploy/Dockerfile, target: grafana}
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
    volumes: ["grafana:/var/lib/grafana", "grafana-password:/secrets/grafana:ro"]
    depends_on:
      grafana-role: {condition: service_completed_successfully}
    healthcheck:
      <<: *checks
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]

networks:
  store:
    internal: true

volumes:
  authority:
  broker:
  cloud:
  database:
  fleet:
  grafana:
  grafana-password:
  logins:
  postgres-password:
  redis-password:
  tls:
  trainer:
