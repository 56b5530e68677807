# Sourced by the other scripts: `ensure_environment EXTRA` makes .venv and puts it on PATH.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

find_python() {
  local candidate
  for candidate in ${PYTHON:-} python3 python3.13 python3.12 python3.11 python; do
    if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
      echo "$candidate"
      return
    fi
  done
  echo "distcomp needs Python 3.11 or later; set PYTHON to its path" >&2
  return 2
}

ensure_environment() {
  local extra=$1 venv=$root/.venv python wanted
  # A finished install leaves a stamp; an interrupted, moved or outdated one is done again.
  local stamp=$venv/.installed-$extra
  wanted="$root $(cksum < "$root/pyproject.toml")"
  if [ ! -x "$venv/bin/python" ] || [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
    echo "installing distcomp and its dependencies into .venv" >&2
    if ! "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
      python=$(find_python)
      "$python" -m venv --clear "$venv" >&2
    fi
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check \
      --editable "$root[$extra]" >&2 </dev/null
    "$venv/bin/python" -m compileall -q "$root/distcomp" >&2
    # The extra "dev" includes "local".
    echo "$wanted" | tee "$venv/.installed-local" > "$stamp"
  fi
  export PATH=$venv/bin:$PATH
}
