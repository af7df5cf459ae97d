#!/usr/bin/env bash
# The first process of a test's own mount, network and process namespaces. It furnishes them, says
# so, and lasts until its input ends. Everything in the namespaces ends with it.
#
#   site.sh DIR PROGRAM...
set -euo pipefail
dir=$1

# These copies would keep other tests' mounts alive.
findmnt --raw --noheadings --types fuse.penstock --output TARGET | xargs -r umount -c -l || true

# The build folder, like /dev/fuse, may be closed to the user.
mkdir "$dir/bin" "$dir/dev"
for program in "${@:2}"; do
  touch "$dir/bin/${program##*/}"
  mount --bind "$program" "$dir/bin/${program##*/}"
done
mount -t tmpfs tmpfs "$dir/dev"
mknod -m 666 "$dir/dev/fuse" c 10 229
mount --bind "$dir/dev/fuse" /dev/fuse
if [[ -e /etc/fuse.conf ]]; then mount --bind /dev/null /etc/fuse.conf; fi
mount -t tmpfs tmpfs /tmp
mount -t tmpfs tmpfs /dev/shm

# Without an address beyond loopback, getaddrinfo finds no IPv4 host.
ip link set lo up
ip link add name fabric type bridge
ip address add 198.51.100.254/24 dev fabric
ip link set fabric up

echo ready
read -r _ || true
