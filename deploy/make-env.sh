#!/bin/sh
# Writes the secrets of the Compose stack to .env, beside this script.
set -euC
umask 077
file="$(dirname "$0")/.env"
if [ -e "$file" ]; then
    echo "$file exists and is left as it is"
    exit
fi
for name in SERVICE_PASSWORD DEVICES_PASSWORD VIEW_TOKEN GRAFANA_PASSWORD; do
    echo "$name=$(od -An -N16 -tx1 /dev/urandom | tr -d ' \n')"
done > "$file"
echo "wrote $file"
