#!/bin/sh
# Installs cellgauge from /source into /package, with its bytecode and its filters' machine code.
set -eu
cd /source
PYTHONPATH=/tools python -B -m hatchling build --target wheel --directory /tmp/wheel
/tools/bin/uv pip install --no-cache --no-deps --prefix /package /tmp/wheel/*.whl
cd /package/lib/python3*/site-packages
rm cellgauge-*.dist-info/direct_url.json
python -m compileall -q --invalidation-mode checked-hash -s /package -p /usr/local .

# /compiled outlasts the build, so the filters are compiled again only when a file with compiled code has changed.
digest=$(grep -rlE --include='*.py' 'numerics\.(compiled|simd)|numba' . | sort | xargs cat /source/constraints.txt | sha256sum)
kept=/compiled/${digest%% *}.tar
if [ -f "$kept" ]; then tar -xf "$kept"; fi
NUMBA_CACHE_DIR='' PYTHONPATH=$PWD:/source python -B -m scripts.compile_ahead
find /compiled -type f -mtime +30 -delete
find . -name '*.nb[ic]' | tar -cf "$kept" -T -
