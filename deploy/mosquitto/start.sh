#!/bin/sh
# Starts the broker with two users: `dbsmooth` for the service and `devices` for all else.
set -eu
umask 077
printf 'dbsmooth:%s\ndevices:%s\n' "${SERVICE_PASSWORD:?}" "${DEVICES_PASSWORD:?}" \
    > /mosquitto/data/passwords
mosquitto_passwd -U /mosquitto/data/passwords
exec mosquitto -c /mosquitto/config/mosquitto.conf
