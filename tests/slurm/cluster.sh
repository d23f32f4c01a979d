#!/usr/bin/env bash
# Run a command beside a one-node Slurm cluster, which lasts only as long as the command.
# Needs Linux with Debian's slurm-wlm, munge and iproute2. No system file or service is touched.
set -euo pipefail
PATH=$PATH:/usr/sbin

for program in munged slurmctld slurmd sbatch unshare ip; do
    if ! command -v "$program" > /dev/null; then
        echo "error: $program is missing. Install it with: apt install slurm-wlm munge iproute2" >&2
        exit 2
    fi
done

# srun listens on every interface, whatever slurm.conf says. In here, loopback is the only one.
if [[ $1 != --isolated ]]; then
    if [[ $EUID != 0 ]]; then
        echo "error: slurmd and its network namespace need root. Try: sudo make test-slurm" >&2
        exit 2
    fi
    exec unshare --net "$BASH" "$0" --isolated "$@"
fi
shift
export CORTISCOPE_SLURM=1
ip link set lo up
ip address add 127.0.0.2/8 dev lo # With 127.0.0.1 alone, glibc finds Slurm no IPv4 address.

home=$(mktemp -d)
daemons=()
stop() {
    scancel --user=root 2> /dev/null || true
    for _ in {1..20}; do [[ -z $(squeue --noheader 2> /dev/null) ]] && break || sleep 0.5; done
    kill "${daemons[@]}" 2> /dev/null || true
    wait
    rm -rf "$home"
}
trap stop EXIT
chmod 755 "$home"
mkdir "$home"/{state,spool,bin}
(umask 077 && head -c 1024 /dev/urandom > "$home/munge.key")

export SLURM_CONF=$home/slurm.conf
cat > "$SLURM_CONF" << CONF
ClusterName=loopback
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$home/munge.socket
StateSaveLocation=$home/state
SlurmdSpoolDir=$home/spool
SlurmctldPidFile=$home/slurmctld.pid
SlurmdPidFile=$home/slurmd.pid
MessageTimeout=5
# submitit ignores SIGTERM, and a small job would finish within the default 30 s.
KillWait=1
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName=node NodeHostname=$(hostname -s) NodeAddr=127.0.0.1 CPUs=2 RealMemory=16384
PartitionName=all Nodes=node Default=YES State=UP
CONF

# submitit learns of a killed job from sacct, which needs a database. This answers from the queue.
cat > "$home/bin/sacct" << 'SACCT'
#!/bin/sh
echo 'JobID|State|NodeList'
squeue --noheader --array --states=all --format='%i|%T|%N'
SACCT
chmod +x "$home/bin/sacct"
PATH=$home/bin:$PATH

munged --foreground --key-file="$home/munge.key" --socket="$home/munge.socket" \
    --pid-file="$home/munged.pid" --seed-file="$home/munged.seed" &> "$home/munged.log" &
daemons+=($!)
for _ in {1..50}; do [[ -S $home/munge.socket ]] && break || sleep 0.1; done
slurmctld -D &> "$home/slurmctld.log" &
daemons+=($!)
slurmd -D -N node &> "$home/slurmd.log" &
daemons+=($!)

for _ in {1..30}; do
    sleep 1
    [[ $(jobs -pr | wc -l) == "${#daemons[@]}" ]] || break
    if [[ $(sinfo --noheader --format=%t 2> /dev/null) == idle ]]; then
        "$@"
        exit
    fi
done
echo "error: The cluster did not start. Its logs end:" >&2
tail -n 15 "$home"/*.log >&2
exit 1
