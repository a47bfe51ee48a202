# What differs once PUBLIC_HOST is set. docker-compose.yml extends one service of each pair.
services:
  broker:
    command: [sh, /mosquitto/config/broker.sh, /mosquitto/config/mosquitto.conf, /logins/passwords, /mosquitto/data/passwords]

  broker-public:
    command: [sh, /mosquitto/config/broker.sh, /mosquitto/config/public.conf, /logins/passwords, /mosquitto/data/passwords]
    # So that another name restarts it, with the new certificate.
    labels: {cellgauge.public-host: "${PUBLIC_HOST:-}"}
    ports:
      - "${PUBLIC_BIND:-0.0.0.0}:${MQTTS_PORT:-8883}:8883"
      - "${PUBLIC_BIND:-0.0.0.0}:${WSS_PORT:-9443}:9443"

  # The cloud gets a file of routes only if CELLGAUGE_NOTIFY_FILE names one.
  routes:
    environment: {}

  routes-file:
    environment:
      CELLGAUGE_NOTIFY_FILE: /secrets/routes.toml
    volumes:
      - {type: bind, source: "${CELLGAUGE_NOTIFY_FILE:-/dev/null}", target: /secrets/routes.toml, read_only: true}

  cloud:
    extends: &routes {service: "routes${CELLGAUGE_NOTIFY_FILE:+-file}"}
    environment:
      CELLGAUGE_OPEN_READS: "true"

  cloud-public:
    extends: *routes
    environment:
      CELLGAUGE_TLS_CERT_FILE: /secrets/tls/server.pem
      CELLGAUGE_HTTPS_PORT: "8443"
    labels: {cellgauge.public-host: "${PUBLIC_HOST:-}"}
    ports: ["${PUBLIC_BIND:-0.0.0.0}:${HTTPS_PORT:-8443}:8443"]
