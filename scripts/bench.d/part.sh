# shellcheck shell=bash source-path=SCRIPTDIR
# What the parts of scripts/bench share. Each is run with a contender's name, and records figures.

source "$(dirname "${BASH_SOURCE[0]}")/../lib/common.sh"
source "$repository/scripts/lib/supervise.sh"
source "$repository/scripts/lib/model.sh"
source "$repository/scripts/lib/pool.sh"
source "$repository/scripts/bench.d/contenders.sh"

: "${BENCH_FIGURES:?run this through scripts/bench}"
contender=$1
file_mib=$((BENCH_QUICK ? 256 : 1024))
# shellcheck disable=SC2034
file_bytes=$((file_mib * 1048576)) seconds=$((BENCH_QUICK ? 1 : 4))

# run_measurements SECONDS: runs the caller's `measure` function.
run_measurements() {
    supervise "$1" measure
}

wanted() {
    includes "$BENCH_ITEMS" "$*"
}

# record NAME VALUE
record() {
    [[ $2 =~ ^[0-9]+(\.[0-9]+)?$ ]] || fail "$1 was not measured"
    printf '%s\t%s\t%s\n' "$contender" "$1" "$2" >>"$BENCH_FIGURES"
    say "$1 $2"
}

# record_load NAME FIGURE ARGUMENT...: runs the load tool, and records one of its figures.
record_load() {
    local value
    value=$("$LOAD" "${@:3}" | figure "$2")
    record "$1" "$value"
}

# mount_memory DIR: a tmpfs of our own, so that the disk under $TMPDIR plays no part.
mount_memory() {
    mkdir "$1"
    remember mount "$1"
    mount -t tmpfs -o size=64G,mode=700 tmpfs "$1"
}

peak_memory_mib() {
    awk '/^VmHWM/ { printf "%.1f\n", $2 / 1024 }' "/proc/$daemon/status"
}
