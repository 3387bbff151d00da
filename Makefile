# Needs Python 3.10 to 3.13 and build-essential, and no ROS. Python 3.11 gets the Jazzy wheels, others Kilted.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# A worker for each core. A file stays on one worker, so that its fixtures are made once.
PARALLEL ?= -n auto --maxprocesses 8 --dist loadfile --durations=10
# The environment has its own ROS, so one that is sourced or bootstrapped outside must not leak in.
unexport PYTHONPATH AMENT_PREFIX_PATH LD_LIBRARY_PATH RMW_IMPLEMENTATION _ROS_WHEELS_BOOTSTRAP_COMPLETE

.PHONY: setup demo test quick test-oldest lint bench lock

# The tests and the benchmarks run many batches, of which few would pay for compiling, and many processes.
setup: $(VENV)/.ready
	$(BIN)/python -m compileall -q qkde_ros bench
	$(BIN)/qkde compile

$(VENV)/.ready: requirements.lock setup.py
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-deps -r requirements.lock
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-deps --editable .
	$(BIN)/qkde setup-tf
	touch $@

demo: $(VENV)/.ready
	$(BIN)/qkde demo

test: setup
	$(BIN)/python -m pytest $(PARALLEL) $(TESTS)

quick: setup
	$(BIN)/python -m pytest $(PARALLEL) -m "not (node or browser or population)" $(TESTS)

# A second environment, with the lower bound of every dependency. Needs Python 3.10.
# That PyYAML builds only with an old Cython, and pyulog asks for a newer NumPy than it needs.
OLDEST_PYTHON ?= python3.10
OLDEST_INSTALL := .venv-oldest/bin/python -m pip install --quiet --disable-pip-version-check --constraint oldest.txt
test-oldest:
	$(OLDEST_PYTHON) -m venv .venv-oldest
	$(OLDEST_INSTALL) "cython<3" wheel
	$(OLDEST_INSTALL) --no-build-isolation --no-deps PyYAML pyulog
	$(OLDEST_INSTALL) --editable ".[ros,fast,test]" pymavlink
	.venv-oldest/bin/qkde setup-tf
	.venv-oldest/bin/qkde compile
	.venv-oldest/bin/python -m pytest $(PARALLEL) $(TESTS)

lint: $(VENV)/.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy qkde_ros
	$(BIN)/lint-imports --no-cache

bench: setup
	$(BIN)/python -m bench

# After changing a dependency in setup.py. Needs uv.
lock:
	uv pip compile setup.py --all-extras --universal --python-version 3.10 --no-annotate \
		--custom-compile-command "make lock" --quiet --output-file requirements.lock
