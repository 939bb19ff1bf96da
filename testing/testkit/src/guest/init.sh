#!/busybox sh
# The guest's first process. It makes a root of the host's files, then runs steps for the host.
set -e
/busybox mkdir -p /bin /lower /unpacked /changes /root
/busybox --install -s /bin
find /modules -name '*.xz' -exec unxz {} +
for module in /modules/*; do insmod "$module"; done

options=trans=virtio,version=9p2000.L,msize=512000
mount -t 9p -o $options,ro,cache=loose host /lower
mount -t 9p -o $options,ro,cache=loose unpacked /unpacked
mount -t tmpfs changes /changes
mkdir /changes/upper /changes/work
mount -t overlay -o lowerdir=/unpacked:/lower,upperdir=/changes/upper,workdir=/changes/work root /root

mount -t proc proc /root/proc
mount -t sysfs sys /root/sys
mount -t devtmpfs dev /root/dev
mount -t tmpfs run /root/run
mkdir -p /root/dev/shm /root/run/steps
ln -s /proc/self/fd /root/dev/fd
mount -t 9p -o $options steps /root/run/steps

ip link set lo up
ip link set eth0 up
ip address add 10.0.2.15/24 dev eth0
ip route add default via 10.0.2.2

# Each line on the second serial port names a step, and is answered with the step's exit status.
export PATH=/usr/sbin:/usr/bin:/sbin:/bin
exec /busybox switch_root /root /bin/sh -c '
    exec </dev/ttyS1 >/dev/ttyS1
    stty -echo
    cd /tmp
    echo ready
    while read -r step; do
        step=/run/steps/$step
        bash -e -o pipefail $step.sh </dev/null >$step.out 2>$step.err
        echo $?
    done'
