#!/bin/sh
# with-kernel-datapath.sh PROGRAM ...: runs a program of a virtual environment with the lab on Open
# vSwitch's kernel datapath. If this machine has no such module, the program runs in a virtual
# machine on Debian's kernel, which has no network device and sees this machine's files read-only.
#   FLOWROUND_QEMU=kvm or tcg    asks for the virtual machine, and chooses how it is run
set -eu
scripts=$(cd "$(dirname "$0")" && pwd)
guest=$(dirname "$scripts")/.venv/guest
PATH=$PATH:/usr/sbin:/sbin
export FLOWROUND_DATAPATH=kernel

say() { echo "kernel: $*" >&2; }
has() { command -v "$1" >/dev/null; }
as_root() { if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi; }

has_module() {
    [ -d /sys/module/openvswitch ] ||
        { modinfo openvswitch >/dev/null 2>&1 && as_root modprobe openvswitch; }
}

kernel_package() {
    apt-cache depends linux-image-amd64 2>/dev/null | awk '$2 ~ /^linux-image-[0-9]/ {print $2}'
}

# The packages are unpacked, not installed, so this machine's way of booting stays as it is.
fetch_guest() {
    [ -n "$(kernel_package)" ] || as_root apt-get update -qq
    package=$(kernel_package)
    if [ -z "$package" ]; then
        say "there is no openvswitch module here, and the virtual machine needs Debian on x86-64"
        exit 1
    fi
    say "unpacking $package and busybox-static in $guest"
    (cd "$work" && apt-get download -qq -o APT::Sandbox::User="$(id -un)" "$package" busybox-static)
    for file in "$work"/*.deb; do dpkg-deb --extract "$file" "$work/unpacked"; done
    rm -rf "$guest"
    mkdir -p "$guest/lib"
    mv "$(find "$work/unpacked" -type d -path '*/lib/modules' -prune)" "$guest/lib/"
    mv "$(find "$work/unpacked" -type f -path '*/bin/busybox')" "$guest/"
    depmod --basedir "$guest" "$(ls "$guest/lib/modules")"
    mv "$work"/unpacked/boot/vmlinuz-* "$guest/vmlinuz"
}

quoted() { for word; do printf "'%s' " "$(printf %s "$word" | sed "s/'/'\\\\''/g")"; done; }

# The first file system holds only what is needed to mount this machine's, and the command.
make_initrd() {
    mkdir "$work/initrd"
    cp "$guest/busybox" "$work/initrd/"
    cp "$scripts/guest-init.sh" "$work/initrd/init"
    modprobe --dirname "$guest" --set-version "$(ls "$guest/lib/modules")" --config /dev/null \
        --show-depends --all virtio_pci 9pnet_virtio 9p overlay |
        awk '$1 == "insmod" && !seen[$0]++ {sub(/^insmod /, ""); print}' |
        while read -r module; do
            cp "$module" "$work/initrd/"
            basename "$module"
        done >"$work/initrd/modules"
    {
        echo "ln -s $(quoted "$guest"/lib/modules/*) /lib/modules/ && modprobe -a openvswitch tun &&"
        echo "cd $(quoted "$PWD") &&"
        quoted env "PATH=$PATH" LANG=C.UTF-8 CI=true FLOWROUND_DATAPATH=kernel "$@"
    } >"$work/initrd/command"
    (cd "$work/initrd" && find . | ./busybox cpio -o -H newc 2>/dev/null) >"$work/initrd.cpio"
}

machine="qemu-system-x86_64 -nodefaults -nic none -display none -no-reboot -cpu Westmere"

# In a virtual machine, /dev/kvm may open and yet run no ordinary kernel. So one is tried: with no
# file system, it gives up within a second or two, and that ends QEMU.
kvm_works() {
    # shellcheck disable=SC2086
    [ -w /dev/kvm ] &&
        timeout 10 $machine -accel kvm -m 256 -kernel "$guest/vmlinuz" -append panic=-1 2>/dev/null
}

if [ -z "${FLOWROUND_QEMU:-}" ] && has_module; then
    say "using this machine's openvswitch module"
    # In a user namespace, the lab would not be allowed to make the kernel's meters.
    as_root env PYTHONDONTWRITEBYTECODE=1 CI=true FLOWROUND_DATAPATH=kernel "$@"
    exit
fi

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 130' HUP INT TERM
if ! has qemu-system-x86_64 || ! has depmod; then
    say "installing system packages: qemu-system-x86 kmod"
    as_root "$scripts/install-packages.sh" qemu-system-x86 kmod
fi
[ -e "$guest/vmlinuz" ] || fetch_guest
make_initrd "$@"
accelerator=${FLOWROUND_QEMU:-$(if kvm_works; then echo kvm; else echo tcg; fi)}
say "booting Linux $(ls "$guest/lib/modules") in QEMU, with $accelerator"

# The first serial port is the console. The second brings back the command's exit status.
# shellcheck disable=SC2086
$machine -accel "$accelerator" -m 2048 -smp 2 \
    -kernel "$guest/vmlinuz" -initrd "$work/initrd.cpio" \
    -append "console=ttyS0 loglevel=3 panic=-1 mitigations=off" \
    -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap \
    -serial stdio -serial "file:$work/status" </dev/null
status=$(tr -dc 0-9 <"$work/status")
[ -n "$status" ] || say "the virtual machine ended before the command did"
exit "${status:-1}"
