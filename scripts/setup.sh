#!/usr/bin/env bash
# Usage: setup.sh FOLDER EXTRAS [SOURCE [CONDA_PACKAGE...]]
#
# Build an environment in FOLDER, and install the package there with the given extras. It needs no
# root, and running it again finishes an interrupted run. SOURCE says where DOLFINx comes from:
#   auto    a Python that already has it, with its own MPI; or else conda. PYTHON names the one to try.
#   conda   conda-forge's build, with the packages of environment.yml unless others are given
#   binary  the `binary` extra
set -euo pipefail
cd "$(dirname "$0")/.."
folder=$1 extras=$2 source=${3:-auto}
packages=("${@:4}")
unfinished=$folder.unfinished
needed_gb=3

fail() { echo "Set-up failed: $*" >&2; exit 1; }

scratch=$(mktemp -d) || fail "no temporary folder can be made. Is the disk full?"
trap 'rm -rf "$scratch"' EXIT

# Run a step quietly. If it fails, show its last words, and name the cause where they tell it.
step() {
    local log
    log=$("$@" 2>&1 </dev/null) && return
    tail -n 15 <<<"$log" >&2
    if grep -qiE 'no space left|disk quota|not enough (disk )?space' <<<"$log"; then
        fail "there is too little disk space. Free $needed_gb GB, and run this again."
    elif grep -qiE 'resolve (host|proxy)|name resolution|dns error|connect(ion)? ?(error|failed|refused|to server)|ProxyError|unreachable|timed out|error sending request|download error' <<<"$log"; then
        if [ -f "$folder/kind" ]; then rm -f "$unfinished"; fi  # pip downloads before it installs
        fail "there is no network connection to PyPI or conda-forge. Connect, and run this again."
    fi
    fail "'$1' ended with the error above. Mend that, and run this again."
}

require_disk() {
    local free_kb
    free_kb=$(df -Pk . | awk 'NR == 2 { print $4 }')
    [ "$free_kb" -ge $((needed_gb * 1024 * 1024)) ] ||
        fail "there is too little disk space: $((free_kb / 1024)) MB are free, and DOLFINx needs $needed_gb GB."
}

candidates() {
    if [ -n "${PYTHON:-}" ]; then echo "$PYTHON"; return; fi
    type -aP python3 python python3.11 python3.12 python3.13 python3.14 || true
    if command -v pyenv >/dev/null; then ls -d "$(pyenv root)"/versions/3.[1-9][0-9]*/bin/python || true; fi
    if command -v uv >/dev/null; then uv python find '>=3.12' || true; fi
}

# A name on PATH may be a shim that fails, so each candidate is tried by running it.
first_that_runs() {
    local python
    while read -r python; do
        if "$python" -c "import sys; $1" </dev/null &>/dev/null; then echo "$python"; return; fi
    done < <(candidates 2>/dev/null)
}

has_dolfinx="assert sys.version_info >= (3, 11); import mpi4py.MPI, petsc4py, slepc4py
from dolfinx_hybrid._compat import require_dolfinx; require_dolfinx()"

from_site() {
    local python=$1 site beside mpirun
    echo "Building $folder on the DOLFINx of $python"
    "$python" -m venv "$folder" &>/dev/null || step "$python" -m venv --clear --without-pip "$folder"
    # Unlike --system-site-packages, this also reaches a DOLFINx in another virtual environment.
    site=$("$folder/bin/python" -c "import site; print(site.getsitepackages()[0])")
    "$python" -c "
import sys
for path in filter(None, sys.path):
    if path not in $("$folder/bin/python" -I -c 'import sys; print(sys.path)'):  # the standard library
        print(f'import site; site.addsitedir({path!r})')" > "$scratch/site-dolfinx.pth"
    mv "$scratch/site-dolfinx.pth" "$site"
    beside=$("$python" -c "import sysconfig; print(sysconfig.get_path('scripts'))")
    add_to_path "$beside"
    mpirun=$(PATH="$beside:$PATH" type -P mpirun mpiexec | head -n 1 || true)
    if [ -n "$mpirun" ]; then
        printf '#!/bin/sh\nexec "%s" "$@"\n' "$mpirun" > "$folder/bin/mpirun"
        chmod +x "$folder/bin/mpirun"
    else
        echo "DOLFINx is installed, but no mpirun was found: pass MPIRUN=... to make." >&2
    fi
}

from_conda() {
    local tool python
    require_disk
    [ ${#packages[@]} -gt 0 ] ||
        packages=($(sed -n '/^dependencies:/,$ s/^  - \([^:]*\)$/\1/p' environment.yml))
    tool=$(type -P micromamba mamba conda | head -n 1 || true)
    echo "Building $folder from conda-forge, by ${tool:-py-rattler}: ${packages[*]}"
    if [ -n "$tool" ]; then
        step "$tool" create --yes --prefix "$PWD/$folder" --override-channels -c conda-forge "${packages[@]}"
    else
        python=$(first_that_runs "assert sys.version_info >= (3, 9); import pip")
        if [ -z "$python" ]; then
            python=$(first_that_runs "assert sys.version_info >= (3, 9); import ensurepip")
            [ -n "$python" ] || fail "it needs micromamba, mamba, conda, or Python 3.9 or later with pip."
            step "$python" -m venv "$scratch/pip"
            python=$scratch/pip/bin/python
        fi
        step "$python" -m pip install --target "$scratch/rattler" py-rattler
        PYTHONPATH=$scratch/rattler step "$python" scripts/rattler_env.py "$folder" "${packages[@]}"
    fi
    add_to_path "$PWD/$folder/bin"
}

from_binary() {
    local python
    require_disk
    python=$(first_that_runs "assert sys.version_info >= (3, 12); import ensurepip")
    [ -n "$python" ] || fail "the binary extra needs Python 3.12 or later. Install one, or set PYTHON."
    echo "Building $folder with $python and the binary extra"
    step "$python" -m venv "$folder"
}

# Forms need a C compiler. One that came with DOLFINx must be found without activation too.
add_to_path() {
    "$folder/bin/python" - "$1" <<'END'
import pathlib, site, sys
line = f"import os; os.environ['PATH'] = os.environ.get('PATH', os.defpath) + {':' + sys.argv[1]!r}"
pathlib.Path(site.getsitepackages()[0], "compiler.pth").write_text(line + "\n")
END
}

build() {
    local python=
    mkdir -p "$(dirname "$folder")"
    touch "$unfinished"
    rm -rf "$folder"
    if [ "$source" = auto ]; then
        python=$(first_that_runs "$has_dolfinx")
        source=site
        if [ -z "$python" ]; then
            source=conda
            python=$(first_that_runs "import mpi4py.MPI, dolfinx")
            [ -z "$python" ] || echo "The DOLFINx of $python is passed over: it needs version 0.10" \
                "or later in double precision, with petsc4py, slepc4py and Python 3.11 or later."
        fi
    fi
    "from_$source" "$python"
    echo "$source" > "$folder/kind"
}

case $source in auto | conda | binary) ;; *) fail "'$source' is none of auto, conda and binary." ;; esac
if [ -e "$unfinished" ] || ! "$folder/bin/python" -c "import sys; $has_dolfinx" &>/dev/null; then
    build
fi

if grep -qs binary "$folder/kind"; then extras=binary${extras:+,$extras}; fi
echo "Installing dolfinx-hybrid${extras:+[$extras]}, which takes a minute or so"
# An interrupted pip can leave half a package that passes for a whole one, so the mark covers it too.
if [ -f "$folder/kind" ]; then touch "$unfinished"; fi
step "$folder/bin/python" -m pip install --no-compile --editable ".${extras:+[$extras]}"
rm -f "$unfinished"
