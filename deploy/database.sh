#!/bin/sh
# Runs Postgres so that it asks for passwords, also on a volume of release 0.1, which trusted its network.
set -eu
if [ -s "$PGDATA/PG_VERSION" ]; then
  postgres --single -c exit_on_error=on "$POSTGRES_USER" >/dev/null <<SQL
ALTER ROLE "$POSTGRES_USER" PASSWORD '$(cat "$POSTGRES_PASSWORD_FILE")'
SQL
fi
exec docker-entrypoint.sh postgres -c hba_file=/etc/cellgauge/pg_hba.conf
