#!/bin/sh
# As root: installs the named packages and starts no service. The lab runs its own Open vSwitch.
set -eu
export DEBIAN_FRONTEND=noninteractive
policy=/usr/sbin/policy-rc.d

had_switch=$(command -v ovs-vswitchd || true)
if [ ! -e "$policy" ]; then
    trap 'rm -f "$policy"' EXIT
    trap 'exit 1' HUP INT TERM
    printf '#!/bin/sh\nexit 101\n' >"$policy"
    chmod +x "$policy"
fi

# One unreachable source fails the update, and need not stop the installation.
apt-get update -qq || true
# Mininet recommends a test controller, whose service would take the OpenFlow port.
apt-get install -qq --yes --no-install-recommends --no-upgrade "$@"

if [ -z "$had_switch" ] && command -v ovs-vswitchd >/dev/null && [ -d /run/systemd/system ]; then
    systemctl disable --quiet --now openvswitch-switch || true
    echo "set-up: Open vSwitch's service is off. If you want it:" \
        "sudo systemctl enable --now openvswitch-switch" >&2
fi
