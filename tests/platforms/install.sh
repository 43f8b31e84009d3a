#!/bin/sh
# Installs Slurm and Ceph's S3 gateway from Debian's packages, as root, and lets none of their daemons start.
set -eu
missing=
for package in slurmctld slurmd slurm-client munge ceph-mon ceph-osd radosgw iproute2 openssl; do
    dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing="$missing $package"
done
[ -n "$missing" ] || exit 0

# Debian starts a package's daemons unless this file forbids it. Slurm's would listen on every address.
policy=/usr/sbin/policy-rc.d
enabled() { find /etc/systemd/system -type l -path '*.wants/*' 2>/dev/null | grep -E 'slurm|munge|ceph|radosgw' || true; }
before=$(enabled)
restore() {
    rm -f "$policy"
    [ ! -e "$policy.kept" ] || mv "$policy.kept" "$policy"
    # Nor may they start at the next boot.
    for link in $(enabled); do
        echo "$before" | grep -qxF "$link" || rm "$link"
    done
}
[ ! -e "$policy" ] || mv "$policy" "$policy.kept"
trap restore EXIT
trap 'exit 1' INT TERM
printf '#!/bin/sh\nexit 101\n' > "$policy"
chmod +x "$policy"

apt-get update -qq
# shellcheck disable=SC2086
DEBIAN_FRONTEND=noninteractive apt-get install -qq --yes --no-install-recommends $missing
