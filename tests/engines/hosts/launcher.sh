#!/usr/bin/env bash
# Launch clusters/local.yaml on this machine over ssh, and submit to it in both of Ray's ways.
# Leaves NAME.log and NAME.code in $HOME for each step. Run by test_hosts.py, in namespaces.
set -euo pipefail
[ $$ = 1 ] || { echo "the launcher runs 'ray stop': give this a process namespace" >&2; exit 2; }
ip link set lo up

step() { local code=0; "${@:2}" > "$HOME/$1.log" 2>&1 || code=$?; echo $code > "$HOME/$1.code"; }

# No package index is in reach, so the node's environment borrows its dependencies from ours.
venv=$HOME/distcomp/venv
python -m venv --without-pip "$venv"
packages='import sysconfig; print(sysconfig.get_path("purelib"))'
python -c "$packages" > "$("$venv/bin/python" -c "$packages")/borrowed.pth"
printf '#!%s\nfrom ray.scripts.scripts import main\nmain()\n' "$venv/bin/python" > "$venv/bin/ray"
chmod +x "$venv/bin/ray"

mount -t tmpfs tmpfs /run && mkdir /run/sshd
ssh-keygen -q -t ed25519 -N '' -f "$HOME/host_key"
ssh-keygen -q -t ed25519 -N '' -f "$HOME/key"
cat > "$HOME/sshd_config" <<END
ListenAddress 127.0.0.1
HostKey $HOME/host_key
AuthorizedKeysFile $HOME/key.pub
PasswordAuthentication no
StrictModes no
SetEnv HOME=$HOME RAY_TMPDIR=$HOME RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0 \
RAY_USAGE_STATS_REPORT_URL=disabled PIP_NO_INDEX=1 PIP_NO_BUILD_ISOLATION=0
END
"$(command -v sshd)" -f "$HOME/sshd_config"

config=$HOME/local.yaml
sed "s/: HEAD_IP/: 127.0.0.1/; s/WORKER_IP//; s/SSH_USER/root/; s|SSH_KEY_FILE|$HOME/key|" \
  clusters/local.yaml > "$config"
export RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0
ray up --yes --no-config-cache --disable-usage-stats "$config"

solve=(portfolio "$HOME/returns.npy" --json)
step submit ray submit --no-config-cache "$config" scripts/submit.py -- "${solve[@]}"
step actors ray list actors --address http://127.0.0.1:8265 --format json
step unconverged ray submit --no-config-cache "$config" scripts/submit.py -- "${solve[@]}" \
  --workers 1 --method scgd --max-passes 2
step job ray job submit --address http://127.0.0.1:8265 -- distcomp "${solve[@]}" --workers 2
step bad_job ray job submit --address http://127.0.0.1:8265 -- distcomp portfolio missing.csv
step scaling ray submit --no-config-cache "$config" scripts/benchmarks/scaling.py -- \
  --address auto --workers 1 2 --rows 40000 --columns 8 --repeats 1 --output "$HOME/out"
