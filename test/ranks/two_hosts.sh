#!/usr/bin/env bash
# Runs a command as two ranks, on two hosts that a virtual cable joins: two_hosts.sh FOLDER COMMAND...
# It must start in network and host name namespaces of its own, which are the first host.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin
folder=$1
shift

mkfifo "$folder/ready"
# shellcheck disable=SC2016
unshare --net --uts sh -c 'hostname second && echo > "$0" && exec sleep 600' "$folder/ready" >/dev/null 2>&1 &
second=$!
trap 'kill $second' EXIT
read -r < "$folder/ready"
on_second=(nsenter --target "$second" --net --uts)

hostname first
ip link add cable type veth peer name cable netns "$second"
cable_up='ip link set lo up && ip address add "$0/24" dev cable && ip link set cable up'
sh -c "$cable_up" 10.0.0.1
"${on_second[@]}" sh -c "$cable_up" 10.0.0.2

# It stands in for ssh.
printf '#!/bin/sh\nshift\nexec %s sh -c "$*"\n' "${on_second[*]}" > "$folder/agent"
chmod +x "$folder/agent"
# shellcheck disable=SC2016
mpirun --allow-run-as-root --bind-to none --host 10.0.0.1,10.0.0.2 -n 2 --mca plm_rsh_agent "$folder/agent" \
    --mca pml ob1 --mca btl self,tcp --mca btl_tcp_if_include cable --mca oob_tcp_if_include cable \
    sh -c 'hostname >> "$0" && exec "$@"' "$folder/hosts" "$@"
