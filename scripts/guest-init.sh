#!/busybox sh
# Process 1 of the virtual machine that with-kernel-datapath.sh boots. It lays a file system in
# memory over the host's read-only one, runs the command there, and switches the machine off.
set -eu
/busybox mkdir -p /bin /host /changes /merged
/busybox --install -s /bin
export PATH=/bin

while read -r module; do insmod "/$module"; done </modules
mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 host /host
mount -t tmpfs tmpfs /changes
mkdir /changes/upper /changes/work
mount -t overlay -o lowerdir=/host,upperdir=/changes/upper,workdir=/changes/work overlay /merged

cd /merged
mkdir -p lib/modules
mount -t proc proc proc
mount -t sysfs sysfs sys
mount -t cgroup2 cgroup2 sys/fs/cgroup
echo +memory >sys/fs/cgroup/cgroup.subtree_control
# The agent's tests run in namespaces of their own, from which they cannot raise this.
echo 8000000 >proc/sys/net/core/wmem_max
mount -t devtmpfs devtmpfs dev
mkdir dev/pts dev/shm
mount -t devpts devpts dev/pts
for folder in dev/shm run lib/modules; do mount -t tmpfs tmpfs $folder; done
mkdir run/lock
cp /busybox /command run/

exec /busybox switch_root /merged /run/busybox sh -c '
    export PATH=/usr/sbin:/usr/bin:/sbin:/bin HOME=/root
    /run/busybox stty -F /dev/console -onlcr
    { /bin/sh /run/command </dev/null 2>&1; echo $? >/dev/ttyS1; } | cat
    /run/busybox reboot -f'
