#!/bin/sh
# Runs Mosquitto, and has it read the logins again within a second of `cellgauge enrol`.
# usage: broker.sh SETTINGS PASSWORDS ITS_COPY
set -eu
umask 077

copy() {
  if [ -f "$2" ]; then cat "$2"; fi >"$3.new"
  if cmp -s "$3.new" "$3"; then return 1; fi
  mv "$3.new" "$3"
}

copy "$@" || true
mosquitto -c "$1" &
broker=$!
trap 'kill "$broker"; wait "$broker"; exit' INT TERM
while kill -0 "$broker" 2>/dev/null; do
  sleep 1
  if copy "$@"; then kill -HUP "$broker"; fi
done
wait "$broker"
