#!/bin/sh
# Keeps an image from compiling its kernels at each start.
#
#   kernels.sh bake COMMAND...   runs COMMAND once for each class of CPU, and keeps what it compiles
#   kernels.sh run COMMAND...    becomes COMMAND, with the kernels of the best class for this CPU
#
# Numba keys its cache by the exact model of CPU, so the kernels are built for a class instead.
# It also ignores a cache that it cannot write to, so `run` works on a copy in the temporary folder.
set -eu

baked="$(dirname "$0")/kernels"
mode=$1
shift
export NUMBA_CPU_FEATURES=""

classes() {
    for flag in avx2 fma bmi1 bmi2 f16c movbe abm; do
        grep -qsw "$flag" /proc/cpuinfo || { echo generic; return; }
    done
    echo x86-64-v3 generic
}

if [ "$mode" = bake ]; then
    for class in $(classes); do
        NUMBA_CPU_NAME=$class NUMBA_CACHE_DIR="$baked/$class" "$@"
    done
    exec chmod -R a+rX "$baked"
fi

for class in $(classes); do
    [ -d "$baked/$class" ] && break
done
export NUMBA_CPU_NAME="$class" NUMBA_CACHE_DIR="${TMPDIR:-/tmp}/dbsmooth-kernels"
if ! { rm -rf "$NUMBA_CACHE_DIR" && cp -R "$baked/$class" "$NUMBA_CACHE_DIR"; }; then
    echo "error: cannot write to ${TMPDIR:-/tmp}; with a read-only root, add --tmpfs /tmp" >&2
    exit 1
fi
exec "$@"
