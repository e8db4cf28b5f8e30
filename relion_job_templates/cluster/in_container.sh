#!/bin/bash
# RELION's "External executable": runs relion-racer in a container, and leaves a failure marker whatever dies.
#
#   RACER_IMAGE   a .sif file, or the name of a Docker or Podman image
#   RACER_ENGINE  apptainer (default), singularity, docker or podman
#   RACER_BIND    directories outside the project that its links lead to, separated by commas
#   RACER_KERNELS where Docker and Podman keep the GPU's compiled kernels; by default in your ~/.cache
set -u
export CUDA_DEVICE_ORDER=${CUDA_DEVICE_ORDER:-PCI_BUS_ID} # as nvidia-smi and Slurm count
engine=${RACER_ENGINE:-apptainer}
image=${RACER_IMAGE:-relion-racer.sif}

directory="" previous=""
for word in "$@"; do
    [ "$previous" = --o ] && directory=$word
    [[ $word == --o=* ]] && directory=${word#--o=}
    previous=$word
done

# shellcheck disable=SC2317,SC2329  # called by the trap
ensure_marker() {
    [ -n "$directory" ] && [ "${OMPI_COMM_WORLD_RANK:-${SLURM_PROCID:-0}}" = 0 ] || return
    for ending in SUCCESS FAILURE ABORTED; do
        [ -e "$directory/RELION_JOB_EXIT_$ending" ] && return
    done
    echo "relion-racer: $engine ended without a result. Check RACER_IMAGE ($image), and the memory limit." >&2
    mkdir -p "$directory" && touch "$directory/RELION_JOB_EXIT_FAILURE"
}
trap ensure_marker EXIT

# The UUIDs of the GPUs that this job may use, separated by commas.
granted_gpus() {
    local visible uuids=() id
    mapfile -t visible < <(nvidia-smi -L 2>/dev/null | sed -n 's/^GPU .*UUID: \([^)]*\)).*/\1/p')
    if [ -z "${CUDA_VISIBLE_DEVICES+set}" ]; then
        [ -z "${SLURM_JOB_ID:-}" ] && uuids=("${visible[@]}") # a Slurm job without the variable was granted none
    else
        for id in ${CUDA_VISIBLE_DEVICES//,/ }; do
            case $id in
            GPU-* | MIG-*) uuids+=("$id") ;;
            *[!0-9]*) break ;; # CUDA too stops at the first id that is not valid
            *) [ -n "${visible[id]:-}" ] && uuids+=("${visible[id]}") ;;
            esac
        done
    fi
    (IFS=, && echo "${uuids[*]}")
}

IFS=, read -ra binds <<<"${RACER_BIND:-}"
case $engine in
*docker | *podman)
    options=(run --rm --network none --workdir "$PWD")
    if [[ $engine == *podman ]]; then
        options+=(--userns keep-id --group-add keep-groups)
    else
        options+=(--user "$(id -u):$(id -g)")
        for group in $(id -G); do options+=(--group-add "$group"); done # a project may belong to any of them
    fi
    # The engine's daemon stands outside the queue's limits. So it is told the GPUs by name: numbers differ inside a job.
    granted=$(granted_gpus)
    options+=(--env "NVIDIA_VISIBLE_DEVICES=${granted:-void}") # the image asks an NVIDIA runtime for all
    kernels=${RACER_KERNELS:-${XDG_CACHE_HOME:-${HOME:-}/.cache}/relion-racer}
    if [ -n "$granted" ] && mkdir -p "$kernels" 2>/dev/null && [ -w "$kernels" ]; then # or each job compiles for 15 s
        options+=(--volume "$kernels:/kernels" --env CUPY_CACHE_DIR=/kernels)
    fi
    if [ -n "$granted" ] && [[ $engine == *podman ]]; then
        for gpu in ${granted//,/ }; do options+=(--device "nvidia.com/gpu=$gpu"); done
    elif [ -n "$granted" ]; then
        options+=(--gpus "\"device=$granted\"")
    fi
    for path in "$PWD" "${binds[@]}"; do options+=(--volume "$path:$path"); done
    options+=("$image")
    ;;
*)
    options=(exec --pwd "$PWD")
    unset PYTHONPATH PYTHONHOME # the host's packages, such as RELION 5's, would be let in
    [ -n "$(granted_gpus)" ] && options+=(--nv)
    for path in "$PWD" "${binds[@]}"; do options+=(--bind "$path"); done
    options+=("$image" relion-racer)
    ;;
esac

"$engine" "${options[@]}" "$@" &
child=$!
trap 'kill -TERM $child; wait $child; exit 1' TERM HUP
trap 'kill -INT $child; wait $child; exit 2' INT
wait $child
