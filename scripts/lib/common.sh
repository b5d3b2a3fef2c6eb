# shellcheck shell=bash
# Shell options, messages, and finding the programs that the scripts run.

set -Eeuo pipefail
shopt -s inherit_errexit
export LC_ALL=C

repository=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)

say() {
    printf '  %s\n' "$*"
}

fail() {
    printf '  FAILED: %s\n' "$*" >&2
    exit 1
}

# need COMMAND:PACKAGE...
need() {
    local pair
    for pair; do
        command -v "${pair%%:*}" >/dev/null ||
            fail "${pair%%:*} is missing; on Debian, install ${pair#*:}"
    done
}

# Builds whichever of BATCHFS, DISK_MODEL and LOAD the environment does not name.
find_tools() {
    local release=${CARGO_TARGET_DIR:-$repository/target}/release targets=()
    [[ ${BATCHFS:-} ]] || targets+=(--bin batchfs)
    [[ ${DISK_MODEL:-} ]] || targets+=(--example disk_model)
    [[ ${LOAD:-} ]] || targets+=(--example load)
    if ((${#targets[@]})); then
        cargo_release build "${targets[@]}"
    fi
    export BATCHFS=${BATCHFS:-$release/batchfs}
    export DISK_MODEL=${DISK_MODEL:-$release/examples/disk_model}
    export LOAD=${LOAD:-$release/examples/load}
}

cargo_release() {
    cargo "$1" --release --quiet --manifest-path "$repository/Cargo.toml" "${@:2}"
}

now_ms() {
    echo $((${EPOCHREALTIME/./} / 1000))
}

# within SECONDS COMMAND...: whether the command succeeds before the time is up.
within() {
    local deadline=$(($(now_ms) + $1 * 1000))
    until "${@:2}"; do
        (($(now_ms) < deadline)) || return 1
        sleep 0.1
    done
}

# await SECONDS WHAT COMMAND...
await() {
    within "$1" "${@:3}" || fail "waited $1 s for $2"
}

# figure NAME: picks one value from lines of `name<TAB>value`.
figure() {
    awk -F '\t' -v name="$1" '$1 == name { print $2; found = 1 } END { exit !found }'
}

calculate() {
    awk "BEGIN { printf \"%.3f\n\", $1 }"
}

# Runs another script so that a signal to this one reaches it, and it can clean up before we exit.
# Sets $child_status.
run_child() {
    "$@" &
    local child=$!
    trap 'kill "$child" 2>/dev/null; wait "$child"; exit 130' INT TERM HUP
    child_status=0
    # shellcheck disable=SC2034
    wait "$child" || child_status=$?
    trap - INT TERM HUP
}

# includes LIST WORDS: whether any of the words is in the list. Both are separated by spaces.
includes() {
    local word
    for word in $2; do
        [[ " $1 " != *" $word "* ]] || return 0
    done
    return 1
}
