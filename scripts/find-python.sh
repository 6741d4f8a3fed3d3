#!/bin/sh
# Prints a Python 3.12 or newer: $PYTHON if it is set, else one on the PATH, of pyenv or of uv.
suits() {
    "$1" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1
}

if [ -n "${PYTHON:-}" ]; then
    suits "$PYTHON" && echo "$PYTHON" && exit 0
    echo "PYTHON=$PYTHON is not Python 3.12 or newer with the venv module." >&2
    exit 1
fi

# Each is run, since a pyenv shim is on the PATH even when its version is not selected.
for candidate in python3 python3.12 python3.13 python3.14 python \
    "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python \
    "$(uv python find --no-project '>=3.12' 2>/dev/null)"; do
    suits "$candidate" && echo "$candidate" && exit 0
done

echo "No Python 3.12 or newer with the venv module was found." >&2
echo "Install one, or name it: make PYTHON=/path/to/python" >&2
exit 1
