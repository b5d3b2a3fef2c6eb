# shellcheck shell=bash disable=SC2154
# SFTP servers on 127.0.0.1, with keys made for this run, and sshfs mounts of them.
# Neither side reads the user's or the system's SSH configuration. Needs supervise.sh.

SSHD=$(command -v sshd || echo /usr/sbin/sshd)
server_ports=() server_pids=()

prepare_servers() {
    ssh-keygen -q -t ed25519 -N '' -f "$scratch/host_key"
    ssh-keygen -q -t ed25519 -N '' -f "$scratch/user_key"
    echo "scratch-server $(<"$scratch/host_key.pub")" >"$scratch/known_hosts"
    cat >"$scratch/sshd_config" <<END
ListenAddress 127.0.0.1
HostKey "$scratch/host_key"
AuthorizedKeysFile "$scratch/user_key.pub"
AuthenticationMethods publickey
StrictModes no
PidFile none
DisableForwarding yes
Subsystem sftp internal-sftp
ForceCommand internal-sftp
END
    cat >"$scratch/ssh_config" <<END
IdentityFile "$scratch/user_key"
IdentitiesOnly yes
IdentityAgent none
HostKeyAlias scratch-server
UserKnownHostsFile "$scratch/known_hosts"
StrictHostKeyChecking yes
BatchMode yes
KexAlgorithms curve25519-sha256
END
    # Run as root, sshd insists on this empty directory, which only its system service makes.
    # It is left in place, since another sshd may have come to rely on it.
    ((EUID != 0)) || [[ -d /run/sshd ]] || install -d -m 755 /run/sshd
}

# listen NUMBER PORT: succeeds only if our own server has the port.
listen() {
    : >"$scratch/server-$1.log"
    start_service "server-$1" "$SSHD" -D -e -f "$scratch/sshd_config" -p "$2"
    await 10 "sshd to start" has_listened_or_ended "$1"
    server_ports[$1]=$2 server_pids[$1]=$service
    ! has_ended "$service"
}

has_listened_or_ended() {
    grep -q 'Server listening' "$scratch/server-$1.log" || has_ended "$service"
}

start_server() {
    for _ in 1 2 3 4 5; do
        listen "$1" $((20000 + RANDOM % 10000)) && return
    done
    fail "sshd does not start"
}

restart_server() {
    listen "$1" "${server_ports[$1]}" || fail "sshd does not start again"
}

process_tree() {
    local child
    echo "$1"
    for child in $(pgrep --parent "$1" || true); do
        process_tree "$child"
    done
}

# Each connection has processes of its own, which would outlive the listener.
kill_server() {
    local pids
    mapfile -t pids < <(process_tree "${server_pids[$1]}")
    kill -KILL "${pids[@]}"
}

# mount_remote NUMBER DIRECTORY MOUNTPOINT: returns at once; wait with has_mounts.
mount_remote() {
    mkdir -p "$2" "$3"
    remember mount "$3"
    start_service sshfs sshfs -f -F "$scratch/ssh_config" -p "${server_ports[$1]}" \
        -o reconnect "127.0.0.1:$2" "$3"
}
