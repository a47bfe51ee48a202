#!/bin/sh
# Installs libraries into an image, at the versions of constraints.txt, without their own tests and headers.
set -eu
/tools/bin/uv pip install --system --no-cache --link-mode copy --constraints /list/constraints.txt "$@"
libraries=$(python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
find "$libraries/llvmlite" "$libraries/numba" "$libraries/numpy" "$libraries/scipy" -name tests -type d -prune -exec rm -r {} +
rm -rf "$libraries/torch/include" "$libraries"/nvidia/*/include
# A service cannot write bytecode, and would compile what it imports at each start. The trainer seldom imports torch.
python -m compileall -qq -j 0 -x '/(torch|triton|nvidia|sympy|pip|setuptools)/' "$libraries" || true
