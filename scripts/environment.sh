# Sourced by the other scripts, from the checkout's root.

find_python() {
    for name in "${PYTHON:-python3}" python3.13 python3.12 python3.11 python; do
        if "$name" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$name"
            return
        fi
    done
    echo "fairalloc needs Python 3.11 or later. Install it, or set PYTHON to its path." >&2
    return 1
}

# install_into FOLDER ARGUMENTS...: install just what is named, as the pins are complete.
# uv takes seconds where pip takes minutes, but only pip knows a mirror named in pip.conf.
# A subshell, so that its variables don't overwrite the caller's.
install_into() (
    folder=$1
    shift
    pip="$folder/bin/python -m pip install --quiet --disable-pip-version-check --no-deps"
    if [ -z "${PIP_INDEX_URL:-}" ] && { [ -x "$folder/bin/uv" ] || $pip uv==0.13.8 2>/dev/null; } &&
        "$folder/bin/uv" pip install --quiet --no-deps --compile-bytecode \
            --python "$folder/bin/python" "$@"; then
        return
    fi
    $pip "$@"
)

# make_environment FOLDER PINS: make a virtual environment, unless it has these pins already.
make_environment() {
    if cmp -s "$2" "$1/installed.txt" && [ "$(cat "$1/made-in.txt")" = "$PWD" ]; then
        return
    fi
    echo "Installing $2 in $1" >&2
    python=$(find_python)
    "$python" -m venv --clear "$1"
    install_into "$1" --requirement "$2"
    echo "$PWD" >"$1/made-in.txt"
    cp "$2" "$1/installed.txt"
}
