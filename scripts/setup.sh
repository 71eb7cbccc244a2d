#!/usr/bin/env bash
# Build .venv in the checkout and install the package with the given extras. Needs no root.
# A Python that already imports DOLFINx is used with its own MPI; otherwise the `binary` extra
# brings both. Set PYTHON to choose the interpreter.
set -euo pipefail
cd "$(dirname "$0")/.."
extras=$1

candidates() {
    if [ -n "${PYTHON:-}" ]; then echo "$PYTHON"; return; fi
    type -aP python3 python python3.12 python3.13 python3.14 || true
    if command -v pyenv >/dev/null; then ls -d "$(pyenv root)"/versions/*/bin/python || true; fi
    if command -v uv >/dev/null; then uv python find '>=3.12' || true; fi
}

# A name on PATH may be a shim that fails, so each candidate is tried by running it.
first_that_runs() {
    while read -r python; do
        if "$python" -c "import sys; assert sys.version_info >= (3, 12); $1" </dev/null &>/dev/null
        then echo "$python"; return; fi
    done < <(candidates 2>/dev/null)
}

if [ ! -f .venv/kind ]; then
    kind=site
    python=$(first_that_runs "import mpi4py.MPI, dolfinx")
    if [ -z "$python" ]; then
        kind=binary
        python=$(first_that_runs "import ensurepip, venv")
    fi
    if [ -z "$python" ] && [ -z "${PYTHON:-}" ] && command -v uv >/dev/null; then
        uv python install 3.12 && python=$(uv python find 3.12)
    fi
    if [ -z "$python" ]; then
        echo "No working Python >= 3.12 with venv was found. Install one, or set PYTHON." >&2
        exit 1
    fi
    echo "Building .venv with $python ($kind DOLFINx)"
    "$python" -m venv --clear .venv
    if [ $kind = site ]; then
        # Unlike --system-site-packages, this also reaches a DOLFINx in another virtual environment.
        packages=$(.venv/bin/python -c "import site; print(site.getsitepackages()[0])")
        "$python" -c "
import sys
for path in filter(None, sys.path):
    print(f'import site; site.addsitedir({path!r})')" > "$packages/site-dolfinx.pth"
        beside=$("$python" -c "import sysconfig; print(sysconfig.get_path('scripts'))")
        mpirun=$(PATH="$beside:$PATH" type -P mpirun mpiexec | head -n 1 || true)
        if [ -n "$mpirun" ]; then
            printf '#!/bin/sh\nexec "%s" "$@"\n' "$mpirun" > .venv/bin/mpirun
            chmod +x .venv/bin/mpirun
        else
            echo "DOLFINx is installed, but no mpirun was found: pass MPIRUN=... to make." >&2
        fi
    fi
    echo $kind > .venv/kind
fi

if [ "$(cat .venv/kind)" = binary ]; then extras="binary,$extras"; fi
echo "Installing dolfinx-hybrid[$extras]"
.venv/bin/python -m pip install --quiet --disable-pip-version-check --editable ".[$extras]"
