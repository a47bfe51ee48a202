name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  test:
    name: make ${{ matrix.target }}, Python ${{ matrix.python }}
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        include:
          - { target: test-all, python: "3.11" }
          - { target: test, python: "3.13" }
    steps:
      - uses: actions/checkout@v5
        with:
          fetch-depth: 0 # the test of an upgrade builds the last release
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
          cache: pip
          cache-dependency-path: constraints.txt
      - uses: mamba-org/setup-micromamba@v2
        with:
          environment-name: tools
          condarc: "channels: [conda-forge]"
          create-args: actionlint docker-compose
      - name: Install the servers, and let the runner's Chrome stand for Chromium
        run: |
          sudo apt-get update -qq
          sudo apt-get install -qq --no-install-recommends mosquitto mosquitto-clients postgresql redis-server
          mkdir -p ~/.local/bin && ln -s "$(command -v google-chrome)" ~/.local/bin/chromium
          echo ~/.local/bin >> "$GITHUB_PATH"
          echo "$MAMBA_ROOT_PREFIX/envs/tools/bin" >> "$GITHUB_PATH"
      - run: make "$TARGET"
        env:
          TARGET: ${{ matrix.target }}
