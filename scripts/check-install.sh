#!/bin/sh
# Installs the full package and the sender, each in a clean environment outside the checkout, and
# uses them there together.
#   check-install.sh          from wheels built here
#   check-install.sh lowest   the same, with the lowest version of each dependency that is allowed
#   check-install.sh git      from the last commit, by `pip install git+file://...`
set -eu
checkout=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
MOST_SENDER_MB=60
running=
trap '[ -z "$running" ] || kill $running; rm -rf "$work"' EXIT
trap 'exit 1' HUP INT TERM
cd "$work"
unset PYTHONPATH FLOWROUND_TOKEN FLOWROUND_CONTROLLER
export PIP_DISABLE_PIP_VERSION_CHECK=1

how=${1:-wheel}

# install ENVIRONMENT FOLDER
install() {
    "${PYTHON:-python3}" -m venv "$1"
    "$1/bin/pip" wheel --quiet --no-deps --wheel-dir "$1-wheel" "$checkout/$2"
    : >pins
    if [ "$how" = lowest ]; then
        sed -En '/^dependencies/,/^]/s/^ *"([a-z-]+)>=([^,;"]+).*/\1==\2/p' \
            "$checkout/$2/pyproject.toml" >pins
    fi
    source=$(echo "$1-wheel"/flowround-*.whl)
    [ "$how" != git ] || source="git+file://$checkout#subdirectory=$2"
    # Compiling the solver's packages takes long, but the sender's size must count its bytecode.
    [ "$1" = sender ] && compile=--compile || compile=--no-compile
    "$1/bin/pip" install --quiet "$compile" --constraint pins "$source"
}
install env .
install sender sender
small=$work/sender/bin/flowround
PATH=$work/env/bin:$PATH

for file in "$checkout"/topologies/*.yaml; do
    flowround check "$(basename "$file" .yaml)" >/dev/null
done
flowround --help >/dev/null
flowround run --help | grep -q '^Usage: flowround run .OPTIONS. .FABRIC.'
printf 'src,dst,demand,release\na,x,1,0\nb,x,1,0\na,y,1,1\n' >flows.csv
flowround plan flows.csv
flowround simulate flows.csv --policy lp

free_port() { python -c 'import socket; print(socket.create_server(("127.0.0.1", 0)).getsockname()[1])'; }
api=127.0.0.1:$(free_port)
cat >fabric.yaml <<END
capacity: 100Mbit/s
switches: {s1: {dpid: 1, ports: {1: {host: h1, ip: 127.0.0.1}, 2: {host: h2, ip: 127.0.0.2}}}}
END
flowround run fabric.yaml --api "$api" --openflow "127.0.0.1:$(free_port)" &
controller=$!
running=$controller
fetch() { curl --fail --silent --show-error --noproxy '*' "$@"; }
fetch --retry 30 --retry-delay 1 --retry-connrefused "http://$api/healthz" >/dev/null 2>&1
fetch --output page.html "http://$api/"
grep -qi '<title>.*flowround' page.html
for part in $(grep -Eo '(src|href)="[^":#]+"' page.html | cut -d'"' -f2); do
    fetch --output /dev/null "http://$api/${part#/}"
done

# The whole environment counts, with its pip.
size_mb=$(du --summarize --block-size=MB sender | tr -dc 0-9)
echo "The sender's environment takes $size_mb MB."
test "$size_mb" -le $MOST_SENDER_MB
test "$("$small" --version)" = "$(flowround --version).dev0+sender"
sender/bin/python -c '
import importlib, pkgutil, flowround
for module in pkgutil.walk_packages(flowround.__path__, "flowround."):
    if module.name != "flowround.__main__":
        importlib.import_module(module.name)'
for command in send receive pipe relay status; do "$small" $command --help >/dev/null; done
if "$small" plan flows.csv 2>refusal; then exit 1; fi
grep -q 'pip install \.' refusal

inbox=127.0.0.2:$(free_port)
"$small" receive inbox --listen "$inbox" &
receiver=$!
running="$controller $receiver"
head --bytes 2000000 /dev/urandom >file
"$small" send file --to "$inbox" --controller "$api" --json | grep '"scheduled": true'
cmp file inbox/file
"$small" status --controller "$api" | grep '1 finished'
kill $running
wait "$controller"
wait "$receiver"
running=

# Given both wheels, pip takes the full package.
env/bin/pip download --quiet --no-index --no-deps --pre --dest chosen \
    --find-links env-wheel --find-links sender-wheel flowround
test "$(ls chosen)" = "$(ls env-wheel)"

# Each package replaces the other whole.
env/bin/pip install --quiet --no-deps sender-wheel/*.whl
flowround send --help >/dev/null
if python -c 'import flowround_controller' 2>/dev/null || flowround plan flows.csv 2>refusal; then
    exit 1
fi
grep -q 'pip install \.' refusal
env/bin/pip install --quiet --no-deps env-wheel/*.whl

"$checkout/scripts/with-lab.sh" "$work/env/bin/flowround" demo small --duration 2s --picture demo.png
test -s demo.png
echo "Both packages work."
