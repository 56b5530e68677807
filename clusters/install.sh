#!/usr/bin/env bash
# Install the uploaded checkout on one node, and put it on the PATH that `ray submit` uses.
#   install.sh EXTRAS [PACKAGE...]
set -euo pipefail

root=$HOME/distcomp
extras=${1:+[$1]}
[ -x "$root/venv/bin/python" ] || python3 -m venv "$root/venv"
# Pinned, because a node that is added later must run exactly the same Ray as its head.
"$root/venv/bin/python" -m pip install --quiet "$root/checkout$extras" "ray[default]==2.61.0" "${@:2}"

line='export PATH="$HOME/distcomp/venv/bin:$PATH"'
grep -qsxF "$line" ~/.bashrc || printf '\n%s\n' "$line" >> ~/.bashrc
