#!/usr/bin/env bash
# Installs the wheel, and then the last commit by its git URL, and fits the demo outside the checkout.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'chmod -R u+w "$work"; rm -rf "$work"' EXIT
"${1:-python3}" -m venv "$work/env"
cd "$work"

fit_demo() {
    "$@" env/bin/ppl-pos fit demo --sweeps 20 --out out/run --overwrite | grep "^Saved in"
    "$@" env/bin/ppl-pos report out/run
    rm -r out/run
}

env/bin/pip wheel --quiet --no-deps --wheel-dir dist "$root"
env/bin/pip install --quiet dist/*.whl
ls env/lib/*/site-packages/ppl_pos/annotation/page/static/page.{html,css,js} > /dev/null
if env/bin/pip list --format freeze | grep -iE '^(torch|transformers|dask|distributed)=='; then exit 1; fi

refusal=$(env/bin/ppl-pos fit demo --model neural-hmm 2>&1 || true)
[ "$refusal" = "error: this needs Pyro: in a clone of ppl-pos, run pip install '.[pyro]'" ]

refusal=$(env/bin/ppl-pos fit demo --encoder any 2>&1 || true)
[ "$refusal" = "error: an encoder needs torch: in a clone of ppl-pos, run pip install '.[encoder]'" ]

# With the install and the home folder read-only, no compiled code can be cached. Root ignores
# permissions, so it gives up that power.
mkdir home out
chmod -R a-w env home
ordinary=(env -u XDG_CACHE_HOME -u NUMBA_CACHE_DIR HOME="$work/home")
if [ "$(id -u)" = 0 ]; then ordinary+=(setpriv --bounding-set -dac_override --inh-caps -all); fi
if "${ordinary[@]}" touch env/probe 2> /dev/null; then echo "the install is writable"; exit 1; fi
fit_demo "${ordinary[@]}"
chmod -R u+w env

env/bin/pip install --quiet --force-reinstall --no-deps "git+file://$root"
fit_demo env
