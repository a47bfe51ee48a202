# Each target makes the virtual environment that it needs. Pass flags to the demo as ARGS="--packs 3".
PYTHON ?= python3
VENV ?= .venv
# Where the CPU build of torch is. Empty means pip's usual index, whose build for Linux brings gigabytes of GPU libraries.
TORCH_INDEX ?= https://download.pytorch.org/whl/cpu
BIN := $(abspath $(VENV))/bin
# Three workers suit two cores, because many tests wait for servers. They start hundreds of processes, so bytecode is kept.
PYTEST = PYTHONDONTWRITEBYTECODE= OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 "$(BIN)/pytest" --numprocesses 3 --dist worksteal
TESTS = not (slow or browser or containers)

.PHONY: demo test test-all pytest soak oldest lint shipped examples samples accuracy learning health alerts speed scale traffic images

demo: $(VENV)/installed-demo
	@exec "$(BIN)/cellgauge" demo $(ARGS)

test: lint pytest

# Chromium drops its requests whenever a container starts or stops, so the containers' tests come last.
# The two systems with deadlines take turns on one worker: together, they starve each other on two cores.
test-all: test
	$(PYTEST) -m "(slow or browser) and not containers" $(ARGS)
	"$(BIN)/pytest" --numprocesses 2 --dist loadgroup -m containers $(ARGS)

pytest: $(VENV)/installed-dev
	$(PYTEST) -m "$(TESTS)" $(ARGS)

soak: $(VENV)/installed-dev
	SOAK_FAULTS=200 OMP_NUM_THREADS=1 "$(BIN)/pytest" --numprocesses 2 tests/system/test_kills.py -k whatever $(ARGS)

# The tests, with every library at the lowest version that pyproject.toml allows.
oldest: $(VENV)/installed-dev
	"$(BIN)/uv" venv --clear --seed .cache/oldest
	"$(BIN)/python" -m scripts.requirements dev --oldest | "$(BIN)/uv" pip install --python .cache/oldest -r - --editable .
	touch .cache/oldest/installed-dev
	$(MAKE) pytest VENV=.cache/oldest TESTS="not containers"

# Beside the tests, mypy takes only the time that they spend waiting.
lint: $(VENV)/installed-dev
	"$(BIN)/ruff" check
	"$(BIN)/ruff" format --check
	nice -n 19 "$(BIN)/mypy"
	"$(BIN)/lint-imports"

shipped: $(VENV)/installed-dev
	"$(BIN)/python" -m scripts.build_shipped $(ARGS)

examples: $(VENV)/installed-dev
	"$(BIN)/python" -m scripts.record_examples

samples: $(VENV)/installed-dev
	"$(BIN)/python" -m scripts.write_sample_logs

accuracy: $(VENV)/installed-dev
	"$(BIN)/python" -m benchmarks.accuracy
	"$(BIN)/python" -m benchmarks.power
	"$(BIN)/python" -m benchmarks.papers
	"$(BIN)/python" -m benchmarks.temperature
	"$(BIN)/python" -m benchmarks.exported

learning: $(VENV)/installed-dev
	"$(BIN)/python" -m benchmarks.learning

health: $(VENV)/installed-dev
	"$(BIN)/python" -m benchmarks.health
	"$(BIN)/python" -m benchmarks.ageing
	"$(BIN)/python" -m benchmarks.other_makes
	"$(BIN)/python" -m benchmarks.extremes
	"$(BIN)/python" -m benchmarks.forecast
	"$(BIN)/python" -m benchmarks.general
	"$(BIN)/python" -m benchmarks.health_papers

alerts: $(VENV)/installed-dev
	"$(BIN)/python" -m benchmarks.alerts
	"$(BIN)/python" -m benchmarks.reports
	"$(BIN)/python" -m benchmarks.sensors

speed: $(VENV)/installed-dev
	"$(BIN)/python" -m benchmarks.speed
	"$(BIN)/python" -m benchmarks.networks
	"$(BIN)/python" -m benchmarks.reading
	"$(BIN)/python" -m benchmarks.agent
	"$(BIN)/python" -m benchmarks.learning_cost
	"$(BIN)/python" -m benchmarks.serve

scale: $(VENV)/installed-dev
	"$(BIN)/python" -m benchmarks.scale
	"$(BIN)/python" -m benchmarks.cloud_learning
	"$(BIN)/python" -m benchmarks.large_fleet
	"$(BIN)/python" -m benchmarks.history

traffic images: $(VENV)/installed-dev
	"$(BIN)/python" -m benchmarks.$@

$(VENV)/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("cellgauge needs Python 3.11 or newer. Name one: make PYTHON=python3.12")'
	$(PYTHON) -m venv "$(VENV)" || { rm -f "$@"; exit 1; }

$(VENV)/installed-%: $(VENV)/pyvenv.cfg pyproject.toml constraints.txt
	@"$(BIN)/python" -m scripts.install $* "$(TORCH_INDEX)"
	@touch "$@"
