#!/usr/bin/env bash
# Runs pytest, with the arguments given, on Windows builds of Python and the libraries under Wine.
# On Debian it needs the packages wine, wine64 and gcc-mingw-w64-x86-64-win32, and micromamba.
set -euo pipefail
cd "$(dirname "$0")/../.."
python=${PYTHON:-python3}
version=3.12
home=$PWD/.venv-windows
windows_python=$home/python

export WINEPREFIX="$home/wine" WINEDEBUG=-all
# Wine's own C runtime lacks functions that NumPy calls, so the one that comes with Python goes first.
export WINEDLLOVERRIDES="ucrtbase=n,b;mscoree,mshtml="
export WINEPATH="Z:$windows_python;Z:$windows_python/Library/bin"
export PYTHONPATH="Z:$PWD"

if [ ! -e "$home/wine/ready" ]; then
    rm -rf "$home"
    micromamba create --quiet --yes --prefix "$windows_python" --platform win-64 --channel conda-forge "python=$version"
    winecfg -v win10
    # Wine 8 lacks WMI, which Python does without, and ProcessPrng, which libraries written in Rust need.
    rm "$windows_python/DLLs/_wmi.pyd"
    x86_64-w64-mingw32-gcc -shared -o "$windows_python/bcryptprimitives.dll" tests/windows/process_prng.c -ladvapi32
    touch "$home/wine/ready"
fi

"$python" - > "$home/requirements.txt" <<'END'
import tomllib

with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
tools = [each for each in project["optional-dependencies"]["test"] if not each.startswith(("mypy", "ruff", "selenium"))]
# pip judges markers by the system that it runs on, so what only Windows needs is named here.
print(*project["dependencies"], *tools, "colorama", "tzdata", sep="\n")
END
if ! cmp -s "$home/requirements.txt" "$home/installed.txt"; then
    # odfpy is pure Python, and is published without a wheel.
    "$python" -m pip wheel --quiet --no-deps --wheel-dir "$home/wheels" odfpy
    "$python" -m pip install --quiet --upgrade --no-compile --target "$windows_python/Lib/site-packages" \
        --platform win_amd64 --python-version "$version" --only-binary :all: --find-links "$home/wheels" \
        --requirement "$home/requirements.txt"
    cp "$home/requirements.txt" "$home/installed.txt"
fi

# Under Wine, Python cannot start if a standard stream is a file, so all three are pipes.
true | wine "$windows_python/python.exe" -m pytest "$@" 2>&1 | cat
