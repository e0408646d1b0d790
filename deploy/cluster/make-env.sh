#!/bin/sh
# Writes the secrets of the cluster to .env, beside this script.
set -euC
umask 077
file="$(dirname "$0")/.env"
[ ! -e "$file" ] || { echo "$file exists and is left as it is"; exit; }
for user in ROUTE SERVICE DEVICES; do
    echo "${user}_PASSWORD=$(od -An -N16 -tx1 /dev/urandom | tr -d ' \n')"
done > "$file"
echo "wrote $file"
