#!/bin/sh
# Builds the image slacerd-base, Debian with Python, where no image registry can be reached.
#
#     sudo docker/base.sh [MIRROR]
#
# It trusts the certificate authorities that this machine does, so pip works behind the same proxy.
set -eu

fail() { echo "error: $1" >&2; exit 1; }
[ "$(id -u)" = 0 ] || fail "debootstrap needs root; run this with sudo"
command -v debootstrap >/dev/null || fail "debootstrap is missing; install it"
docker version >/dev/null 2>&1 || fail "no Docker engine answers; start one"

# Not in /tmp, which often forbids devices. Mounts that debootstrap leaves end with its namespace.
root=$(mktemp -d /var/tmp/slacerd-base.XXXXXX)
trap 'rm -rf --one-file-system "$root"' EXIT
trap 'exit 130' INT TERM HUP
chmod 755 "$root"

mkdir -p "$root/etc/dpkg/dpkg.cfg.d"
cat >"$root/etc/dpkg/dpkg.cfg.d/slim" <<END
force-unsafe-io
path-exclude /usr/share/doc/*
path-include /usr/share/doc/*/copyright
END
unshare --mount debootstrap --variant=minbase \
    --include=python3,python3-venv,ca-certificates,nftables,iproute2 bookworm "$root" "$@"

cd "$root"
rm -rf var/cache/apt/* var/lib/apt/lists/* usr/share/info usr/share/locale usr/share/man/*
trusted=/etc/ssl/certs/ca-certificates.crt
[ ! -f $trusted ] || cp $trusted .$trusted
printf '[global]\ncert = %s\n' $trusted >etc/pip.conf

tar -c . | docker import --change 'ENV LANG=C.UTF-8' - slacerd-base
