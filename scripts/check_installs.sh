#!/usr/bin/env bash
# Usage: check_installs.sh ENVIRONMENT
#
# Install the package from a built wheel and from this repository's git URL, and run the README's
# example on two ranks outside the checkout. The environment gives DOLFINx and the dependencies.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
python=$root/$1/bin/python mpirun=$root/$1/bin/mpirun
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

sed -n '/^```python/,/^```$/ { /^```/d; p; }' "$root/README.md" > example.py
echo 'assert "/installed/" in dh.__file__ and result.method == "reduced"' >> example.py
git clone --quiet "$root" source
"$python" -m pip wheel --quiet --no-deps ./source

for origin in dolfinx_hybrid-*.whl "dolfinx-hybrid @ git+file://$root"; do
    echo "From $origin"
    rm -rf installed
    "$python" -m pip install --quiet --no-deps --target installed "$origin"
    PYTHONPATH=$scratch/installed "$mpirun" -n 2 "$python" example.py
done
