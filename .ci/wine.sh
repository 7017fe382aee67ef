#!/usr/bin/env bash
# Makes a Windows Python under Wine in FOLDER, with this project's dependencies, and writes FOLDER/python to start it.
# It needs micromamba, and Debian's wine, wine64 and binutils-mingw-w64-x86-64.
set -euo pipefail

root=$(cd -P -- "$(dirname -- "$0")/.." && pwd)
mkdir -p "${1:?usage: wine.sh FOLDER}"
folder=$(cd -P -- "$1" && pwd)
home=$folder/windows

# Python 3.12 crashes Wine 8.
micromamba create --yes --quiet --prefix "$home" --platform win-64 --channel conda-forge python=3.11 >/dev/null
rm -rf "${home:?}/lib" "${home:?}/bin" # Windows cannot tell lib from Lib.
python3 - "$root/pyproject.toml" >"$folder/requirements.txt" <<'PYTHON'
import sys, tomllib

needed = tomllib.load(open(sys.argv[1], "rb"))["project"]["dependencies"]
# pip reads markers as this machine's, so what is not for Windows is left out here.
print(*(each for each in needed if "!= 'win32'" not in each), sep="\n")
PYTHON
python3 -m pip install --quiet --disable-pip-version-check --target "$home/Lib/site-packages" \
    --platform win_amd64 --python-version 3.11 --only-binary :all: --requirement "$folder/requirements.txt"

# numpy needs the ucrtbase.dll that comes with this Python, and not Wine's.
cat >"$folder/wine" <<SCRIPT
#!/bin/sh
export WINEPREFIX='$folder/prefix' WINEDEBUG=-all WINEPATH='Z:$home;Z:$home/Library/bin'
export WINEDLLOVERRIDES='mscoree,mshtml=;winedbg.exe=d;ucrtbase=n,b'
exec wine "\$@"
SCRIPT
printf '#!/bin/sh\nexec "%s" "%s" "$@"\n' "$folder/wine" "$home/python.exe" >"$folder/python"
chmod +x "$folder/wine" "$folder/python"
"$folder/wine" winecfg -v win10 2>/dev/null

# cryptography draws its random numbers from a library that Wine 8 lacks. Its one function has an older twin.
printf 'LIBRARY bcryptprimitives\nEXPORTS\nProcessPrng = advapi32.SystemFunction036\n' >"$folder/random.def"
x86_64-w64-mingw32-ld --dll --entry 0 -o "$folder/prefix/drive_c/windows/system32/bcryptprimitives.dll" "$folder/random.def"
# Wine 8 can give Python a pipe as its output, but not a file.
"$folder/python" -c 'import cryptography.hazmat.bindings._rust, numpy, zmq' </dev/null 2>&1 | cat
