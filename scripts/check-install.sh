#!/bin/sh
# Installs flowround in a clean environment outside the checkout, and uses it there.
#   check-install.sh          from a wheel built here
#   check-install.sh lowest   the same, with the lowest version of each dependency that is allowed
#   check-install.sh git      from the last commit, by `pip install git+file://...`
set -eu
checkout=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
controller=
trap '[ -z "$controller" ] || kill "$controller"; rm -rf "$work"' EXIT
trap 'exit 1' HUP INT TERM
cd "$work"
unset PYTHONPATH FLOWROUND_TOKEN FLOWROUND_CONTROLLER
export PIP_DISABLE_PIP_VERSION_CHECK=1

"${PYTHON:-python3}" -m venv env
if [ "${1:-wheel}" = git ]; then
    env/bin/pip install --quiet "git+file://$checkout"
else
    env/bin/pip wheel --quiet --no-deps --wheel-dir dist "$checkout"
    : >pins
    if [ "${1:-}" = lowest ]; then
        sed -En '/^dependencies/,/^]/s/^ *"([a-z-]+)>=([^,;"]+).*/\1==\2/p' \
            "$checkout/pyproject.toml" >pins
    fi
    env/bin/pip install --quiet --no-compile --constraint pins dist/flowround-*.whl
fi
PATH=$work/env/bin:$PATH

for file in "$checkout"/topologies/*.yaml; do
    flowround check "$(basename "$file" .yaml)" >/dev/null
done
flowround --help >/dev/null
flowround run --help | grep -q '^Usage: flowround run .OPTIONS. FABRIC'
printf 'src,dst,demand,release\na,x,1,0\nb,x,1,0\na,y,1,1\n' >flows.csv
flowround plan flows.csv
flowround simulate flows.csv --policy lp

free_port() { python -c 'import socket; print(socket.create_server(("127.0.0.1", 0)).getsockname()[1])'; }
api=127.0.0.1:$(free_port)
flowround run rack --api "$api" --openflow "127.0.0.1:$(free_port)" &
controller=$!
fetch() { curl --fail --silent --show-error --noproxy '*' "$@"; }
fetch --retry 30 --retry-delay 1 --retry-connrefused "http://$api/healthz" >/dev/null 2>&1
fetch --output page.html "http://$api/"
grep -qi '<title>.*flowround' page.html
for part in $(grep -Eo '(src|href)="[^":#]+"' page.html | cut -d'"' -f2); do
    fetch --output /dev/null "http://$api/${part#/}"
done
kill "$controller"
wait "$controller"
controller=

"$checkout/scripts/with-lab.sh" "$work/env/bin/flowround" demo small --duration 2s --picture demo.png
test -s demo.png
echo "The installed package works."
