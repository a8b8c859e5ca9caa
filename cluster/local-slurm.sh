#!/usr/bin/env bash
# A throwaway one-node Slurm on loopback, for tests. Needs Debian's slurm-wlm and munge.
#
#     local-slurm.sh start DIR     then: export SLURM_CONF=DIR/slurm.conf
#     local-slurm.sh stop DIR
#     local-slurm.sh run COMMAND...    start, run the command, stop
set -euo pipefail
PATH=$PATH:/usr/sbin

fail() { echo "local-slurm: $*" >&2; exit 2; }

free_port() {
  python3 -c 'import socket; s = socket.socket(); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])'
}

daemon() {
  setsid "$@" </dev/null >"$dir/$1.log" 2>&1 &
  echo $! >"$dir/$1.started"
}

wait_for() {
  for _ in $(seq 150); do "$@" && return; sleep 0.2; done
  tail "$dir"/*.log >&2
  stop
  fail "Slurm did not come up."
}

is_idle() { [[ $(sinfo --noheader --format=%t 2>/dev/null) == idle ]]; }

start() {
  for program in munged slurmctld slurmd sbatch; do
    command -v $program >/dev/null || fail "$program is missing. Install slurm-wlm and munge."
  done
  # The daemons listen on the host name's address, whatever the configuration says.
  [[ $(getent ahostsv4 "$(hostname)") == 127.* ]] ||
    fail "$(hostname) is not a loopback address, so the daemons would be open to the network."
  [[ ! -e $dir/slurmctld.started ]] || fail "$dir is in use. Stop it first."
  mkdir -p "$dir/state" "$dir/spool"
  (umask 077 && head -c 128 /dev/urandom >"$dir/munge.key")
  cat >"$dir/slurm.conf" <<CONF
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=$(free_port)
SlurmdPort=$(free_port)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=$(id -un)
SlurmdUser=$(id -un)
AuthInfo=socket=$dir/munge.sock
StateSaveLocation=$dir/state
SlurmdSpoolDir=$dir/spool
SlurmctldPidFile=$dir/slurmctld.pid
SlurmdPidFile=$dir/slurmd.pid
# Not linuxproc, which would signal every process for a job that has no container id yet.
ProctrackType=proctrack/pgid
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
KillWait=5
NodeName=localhost NodeAddr=127.0.0.1 CPUs=3 RealMemory=8000
PartitionName=debug Nodes=ALL Default=YES State=UP
CONF
  daemon munged --foreground --force --key-file="$dir/munge.key" --socket="$dir/munge.sock" \
    --pid-file="$dir/munged.pid" --seed-file="$dir/munge.seed"
  wait_for test -S "$dir/munge.sock"
  daemon slurmctld -D -c
  daemon slurmd -D -N localhost
  wait_for is_idle
}

stop() {
  [[ -e $dir/munged.started ]] || return 0
  if [[ -e $dir/slurmctld.started ]] && timeout 5 scancel --partition=debug 2>/dev/null; then
    for _ in $(seq 75); do [[ -z $(squeue --noheader) ]] && break; sleep 0.2; done
  fi
  for program in slurmd slurmctld munged; do
    [[ -e $dir/$program.started ]] || continue
    pid=$(<"$dir/$program.started")
    if [[ $(cat "/proc/$pid/comm" 2>/dev/null) == "$program" ]]; then
      kill "$pid"
      for _ in $(seq 50); do kill -0 "$pid" 2>/dev/null || break; sleep 0.1; done
    fi
    rm "$dir/$program.started"
  done
}

case ${1:-} in
  start | stop)
    [[ $# == 2 ]] || fail "Give a folder: $0 $1 DIR"
    dir=$(realpath -m "$2")
    export SLURM_CONF=$dir/slurm.conf
    "$1"
    ;;
  run)
    # In a PID namespace, the daemons can signal nothing outside it, and nothing outlives the run.
    isolate=(unshare --pid --kill-child --mount-proc)
    if [[ $$ != 1 ]] && "${isolate[@]}" true 2>/dev/null; then
      exec "${isolate[@]}" bash "$0" "$@"
    fi
    dir=$(mktemp -d)
    export SLURM_CONF=$dir/slurm.conf LYAPDIST_TEST_SLURM=1
    trap 'stop; rm -rf "$dir"' EXIT
    start
    "${@:2}"
    ;;
  *) fail "Usage: $0 start DIR | stop DIR | run COMMAND..." ;;
esac
