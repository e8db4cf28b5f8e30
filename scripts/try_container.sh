#!/bin/bash
# Build the Dockerfile without a Docker engine or a registry, and run the demo inside the result: as a user other
# than root, with a read-only home and no network. Run as root, with Debian's buildah and debootstrap.
#
#   scripts/try_container.sh DEBIAN_MIRROR [OPTIONS FOR buildah bud]
set -euo pipefail
mirror=$1
shift
work=$(mktemp -d)
trap 'rm -rf --one-file-system "$work"' EXIT
buildah=(buildah --storage-driver vfs --root "$work/storage" --runroot "$work/run")

debootstrap --variant=minbase bookworm "$work/base" "$mirror" >/dev/null
base=$("${buildah[@]}" from scratch)
"${buildah[@]}" add --quiet "$base" "$work/base" /
"${buildah[@]}" commit --quiet --rm "$base" base

cd "$(dirname "$0")/.."
"${buildah[@]}" bud --isolation chroot --build-arg BASE=localhost/base "$@" -f docker/Dockerfile -t relion-racer .

container=$("${buildah[@]}" from relion-racer)
install -d -o 4321 -g 4321 "$work/project"
inside() {
    unshare --net "${buildah[@]}" run --isolation chroot --user 4321:4321 --env HOME=/usr \
        --volume "$work/project:/project" --workingdir /project "$container" -- "$@"
}
inside relion-racer check
inside python -c "from relion_racer.execution.devices import _cupy; print('CuPy', _cupy().__version__, 'loads')"
inside relion-racer demo demo
test -s "$work/project/demo/External/job001/logfile.pdf"
test -z "$(find "$work/project" ! -uid 4321)"
echo "The demo ran as user 4321, who owns all of its files."
