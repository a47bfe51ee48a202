# Two containers of each of the cloud's roles. From the repository's root:
#   docker compose -f docker-compose.yml -f deploy/replicas.yml up
x-worker: &worker
  extends: {file: docker-compose.yml, service: cloud}
  deploy: {replicas: 2}
  ports: !override []

services:
  cloud:
    command: [cloud, --role, api]
    deploy: {replicas: 2}
    ports: !override ["127.0.0.1:${HTTP_PORT:-8000-8001}:8000"]

  ingest:
    <<: *worker
    command: [cloud, --role, ingest]
    environment: {CELLGAUGE_SHARE_GROUP: cellgauge}

  soh:
    <<: *worker
    command: [cloud, --role, soh]
    environment: {CELLGAUGE_SHARE_GROUP: cellgauge}
