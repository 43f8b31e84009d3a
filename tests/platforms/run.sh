#!/bin/sh
# Runs the checks on Slurm and Ceph, as root. Arguments go to pytest.
# Slurm listens on every address, so they get a network of their own, which has only loopback. They get process ids of
# their own too, so that no daemon can outlive them.
set -eu
cd "$(dirname "$0")/../.."
exec unshare --net --uts --pid --mount-proc --kill-child sh -euc '
    hostname localhost
    ip link set lo up
    # With 127.0.0.1 alone, Slurm resolves no address at all.
    ip address add 127.0.0.2/8 dev lo
    pytest -o "python_files=check_*.py" tests/platforms "$@" || exit
' sh "$@"
