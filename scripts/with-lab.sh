#!/bin/sh
# with-lab.sh PROGRAM ...: runs a program of a virtual environment, with sudo only if the lab
# needs it, as on Ubuntu from 24.04, which keeps user namespaces from ordinary users.
set -eu
if [ "$(id -u)" = 0 ] || ! command -v sudo >/dev/null ||
    findings=$("$(dirname "$1")/flowround" doctor 2>/dev/null); then
    exec "$@"
fi
echo "Using sudo, since the lab cannot run as $(id -un) here:" >&2
echo "$findings" | grep -v '^ok' >&2 || true
exec sudo env PYTHONDONTWRITEBYTECODE=1 "CI=${CI:-}" "$@"
