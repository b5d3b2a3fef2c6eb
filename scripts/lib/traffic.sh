# shellcheck shell=bash disable=SC2154
# A writer and a reader that keep a pool busy while something happens to it. Needs scenario.sh.

start_traffic() {
    traffic_round=$((${traffic_round:-0} + 1))
    rm -f "$scratch"/traffic.*
    touch "$scratch"/traffic.{written,read}
    mkdir "$mnt/traffic-$traffic_round"
    keep_writing 2>>"$scratch/writer.log" &
    writer=$!
    keep_reading 2>>"$scratch/reader.log" &
    reader=$!
    await_traffic
}

keep_writing() {
    local number=0 bytes
    until [[ -e $scratch/traffic.stop ]]; do
        number=$((number + 1))
        # Small files take the journal's path to the disks, and large ones the stripes'.
        bytes=$((number % 4 ? RANDOM : 1048576 + RANDOM * 32))
        store_random "traffic-$traffic_round/$number" "$bytes" || traffic_failed "a write failed"
        echo >>"$scratch/traffic.written"
        sleep 0.05
    done
}

keep_reading() {
    local sum name found
    until [[ -e $scratch/traffic.stop ]]; do
        read -r sum name < <(shuf -n 1 "$scratch/promised")
        found=$(checksum_in_pool "$name") || traffic_failed "reading $name failed"
        [[ $found == "$sum" ]] || fail "$name has the wrong contents"
        echo >>"$scratch/traffic.read"
    done
}

# After this, errors end the traffic quietly. Wrong bytes are a failure even then.
excuse_traffic_errors() {
    touch "$scratch/traffic.excused"
}

traffic_failed() {
    [[ -e $scratch/traffic.excused ]] || fail "$1"
    exit 0
}

traffic_count() {
    wc -l <"$scratch/traffic.$1"
}

traffic_has_reached() {
    ! has_ended "$writer" || fail "the writer stopped"
    ! has_ended "$reader" || fail "the reader stopped"
    (($(traffic_count written) >= $1 && $(traffic_count read) >= $2))
}

# Waits for several more files to be written and read, large ones among them.
await_traffic() {
    await 30 "reads and writes to go on" traffic_has_reached \
        $(($(traffic_count written) + 8)) $(($(traffic_count read) + 8))
}

stop_traffic() {
    touch "$scratch/traffic.stop"
    wait "$writer" || fail "the writer met an error"
    wait "$reader" || fail "the reader met an error"
}

# Stops traffic whose errors were excused. It may have met ENOSPC in writing, and nothing else.
stop_traffic_on_full_pool() {
    stop_traffic
    [[ ! -s $scratch/reader.log ]] || fail "a read failed"
    if grep -qv 'No space left on device' "$scratch/writer.log"; then
        fail "a write failed with something other than ENOSPC"
    fi
}

traffic_summary() {
    echo "$(traffic_count written) files fsynced and $(traffic_count read) read"
}
