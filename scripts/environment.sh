# Sourced by the scripts beside it and by .ci/run, which set $root to the checkout.

# find_python FIRST [LAST]: print a Python from 3.FIRST to 3.LAST that can make an environment.
find_python() {
    check="import ensurepip, sys; sys.exit(not (3, $1) <= sys.version_info[:2] <= (3, ${2:-99}))"
    for candidate in ${PYTHON:+"$PYTHON"} python3 python3.13 python3.12 python3.11 python3.14 \
        python "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/3.1[1-9]*/bin/python; do
        if "$candidate" -c "$check" 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    return 1
}

# prepare FOLDER GROUP [MINOR]: make sure that the environment FOLDER holds the package, with every
# extra, and the dependency group GROUP, which may be "". A new one prefers Python 3.MINOR or later.
prepare() {
    venv=$root/$1
    stamp=$venv/installed-${2:-package}
    is_current || install_into_venv "$2" "${3:-11}" >&2
}

# An environment has absolute paths in it, so it is out of date in a checkout that was moved.
wanted() {
    echo "$root"
    cat "$root/pyproject.toml"
}

is_current() {
    [ -x "$venv/bin/python" ] && [ ! -e "$venv/installing" ] && wanted | cmp -s - "$stamp"
}

install_into_venv() (
    trap 'exit 130' INT
    # Commands started together take turns, where the system has flock.
    if command -v flock >/dev/null; then
        exec 9<"$root/scripts/environment.sh"
        flock 9 || true
        if is_current; then exit 0; fi
    fi
    echo "Installing into $venv. This happens once, and takes a minute or two."
    # An install that was cut short can leave half a package, which pip takes for a whole one.
    if [ -e "$venv/installing" ] || [ ! -x "$venv/bin/python" ]; then
        python=$(find_python "$2" || find_python 11) || {
            echo "Python 3.11 or later is needed, with its venv module. Install it, or set PYTHON."
            exit 1
        }
        "$python" -m venv --clear --without-pip "$venv"
    fi
    touch "$venv/installing"
    cd "$root"
    "$venv/bin/python" -m ensurepip >/dev/null
    "$venv/bin/python" -m pip install -qq "pip>=25.1" uv # that pip is the first to know --group
    set -- --editable ".[all]" ${1:+--group "$1"}
    # pip takes minutes to match boto3 with s3fs, but only pip follows a mirror in pip's settings.
    "$venv/bin/uv" pip install --quiet --compile-bytecode --python "$venv" "$@" ||
        "$venv/bin/python" -m pip install -qq "$@"
    "$venv/bin/python" -m compileall -q nlm_stream # for where Python cannot keep bytecode itself
    wanted | tee "$stamp" >"$venv/installed-package"
    rm "$venv/installing"
)

# venv_with_uv FOLDER FIRST [LAST]: an environment that the caller fills, on such a Python.
venv_with_uv() {
    venv=$1
    if [ -x "$venv/bin/uv" ]; then return; fi
    python=$(find_python "$2" "${3:-}") || {
        echo "Python 3.$2${3:+ itself} is needed. Install it, or set PYTHON." >&2
        exit 1
    }
    "$python" -m venv --clear "$venv"
    "$venv/bin/python" -m pip install -qq uv
}
