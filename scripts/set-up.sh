#!/bin/sh
# Installs what is missing on Debian or Ubuntu, and makes .venv. With nothing to do, it is silent.
#   set-up.sh         flowround and the lab
#   set-up.sh dev     and the Python tools for checks and benchmarks
#   set-up.sh test    and the programs that tests drive, a browser among them
set -eu
cd "$(dirname "$0")/.."
level=${1:-run}
PATH=$PATH:/usr/sbin:/sbin
missing=

say() { echo "set-up: $*" >&2; }
has() { command -v "$1" >/dev/null; }
want() { has "$1" || missing="$missing $2"; }
is_ubuntu() { grep -Eqs '^ID(_LIKE)?=.*ubuntu' /etc/os-release; }
is_recent() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 10))' 2>/dev/null; }

# The system's Python is built with profile-guided optimisation. One from pyenv usually is not, and
# takes half as long again.
python=python3
if is_recent /usr/bin/python3; then python=/usr/bin/python3; fi
python=${PYTHON:-$python}

as_root() {
    if [ "$(id -u)" = 0 ]; then
        "$@"
    elif has sudo; then
        sudo "$@"
    else
        say "this needs root, and there is no sudo. As root, run: $*"
        exit 1
    fi
}

install_system_packages() {
    "$python" -c 'import ensurepip' 2>/dev/null || missing="$missing python3-venv"
    want ovs-vswitchd openvswitch-switch
    want mnexec mininet
    want tc iproute2
    want ifconfig net-tools
    want ethtool ethtool
    want ping iputils-ping
    want openssl openssl
    if [ "$level" = test ]; then
        want iperf3 iperf3
        want curl curl
        want nginx nginx-light
        want node nodejs
        want wrk wrk
        want clang clang
        want llvm-strip llvm
        [ -e /usr/include/bpf/bpf_helpers.h ] || missing="$missing libbpf-dev"
        want nft nftables
        want etcd etcd-server
        want systemd-analyze systemd
        is_ubuntu || want chromium chromium
    fi
    [ -n "$missing" ] || return 0
    if ! has apt-get; then
        say "there is no apt-get. Install this system's versions of:$missing"
        exit 1
    fi
    say "installing system packages:$missing"
    # shellcheck disable=SC2086
    as_root scripts/install-packages.sh $missing
}

install_python_packages() {
    extras=
    [ "$level" = run ] || extras='[dev]'
    stamp=.venv/installed${extras:+-dev}
    if [ -x .venv/bin/flowround ] && cmp -s pyproject.toml "$stamp"; then return 0; fi
    if ! is_recent "$python"; then
        say "flowround needs Python 3.10 or newer. Name one like this: make PYTHON=python3.12"
        exit 1
    fi
    say "installing flowround$extras in .venv"
    [ -x .venv/bin/pip ] || "$python" -m venv .venv
    .venv/bin/pip install --quiet --disable-pip-version-check --editable ".$extras"
    cp pyproject.toml .venv/installed
    cp pyproject.toml "$stamp"
}

# Ubuntu's Chromium is a snap, which runs in no container and cannot see the tests' files.
install_browser_on_ubuntu() {
    if [ "$level" != test ] || ! is_ubuntu || cmp -s pyproject.toml .venv/installed-browser; then
        return 0
    fi
    say "installing Playwright's Chromium, and the system libraries that it needs"
    as_root "$PWD/.venv/bin/python" -B -m playwright install-deps chromium
    .venv/bin/playwright install chromium
    cp pyproject.toml .venv/installed-browser
}

install_system_packages
install_python_packages
install_browser_on_ubuntu
