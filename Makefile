# Every target does its own set-up into $(VENV); see scripts/setup.sh.
VENV ?= .venv
RANKS ?= 2
PYTHON = $(VENV)/bin/python
MPIRUN ?= mpirun
PYTEST_ON_RANKS = $(PYTHON) -m mpi4py -m pytest -q -x -p no:cacheprovider
# An MPI test that hangs must end. macOS has `timeout` only as coreutils' `gtimeout`.
TIMEOUT = $(shell command -v timeout || command -v gtimeout) -k 10 1800

# Open MPI: allow root in a container, and more ranks than cores.
export OMPI_ALLOW_RUN_AS_ROOT = 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM = 1
export OMPI_MCA_rmaps_base_oversubscribe = 1
export PRTE_MCA_rmaps_default_mapping_policy = :oversubscribe
export VENV

.PHONY: run test test-serial test-slow test-mpi lint paper bench bench-samplers docs pictures setup setup-dev

run: setup
	$(MPIRUN) -n $(RANKS) $(PYTHON) examples/square.py

test: test-serial test-mpi

test-serial: setup-dev
	$(PYTHON) -m pytest -q -n 2 -m "not slow" tests

test-slow: setup-dev
	$(TIMEOUT) $(PYTHON) -m pytest -q -n 2 -m slow tests mpi_tests
	$(TIMEOUT) $(MPIRUN) -n 2 $(PYTEST_ON_RANKS) mpi_tests/collective -m slow
	$(TIMEOUT) $(MPIRUN) -n 3 $(PYTEST_ON_RANKS) mpi_tests/collective -k "slow or not test_agreement"
	$(TIMEOUT) $(MPIRUN) -n 4 $(PYTEST_ON_RANKS) mpi_tests/collective -k "layout or split or one_node or parts"

test-mpi: setup-dev
	$(TIMEOUT) $(MPIRUN) -n 2 $(PYTEST_ON_RANKS) mpi_tests/collective -m "not slow"
	$(TIMEOUT) $(MPIRUN) -n 3 $(PYTEST_ON_RANKS) mpi_tests/collective/test_agreement.py -m "not slow"
	$(TIMEOUT) $(PYTHON) -m pytest -q -n 2 -m "not slow" mpi_tests

lint: setup-dev
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	$(PYTHON) -m mypy nlframe

paper: setup
	$(MPIRUN) -n $(RANKS) $(PYTHON) -m examples.paper

bench: setup
	$(PYTHON) -m benchmarks

bench-samplers: setup
	$(PYTHON) -m benchmarks samplers estimates multilevel draws spacing

docs: setup-dev
	$(PYTHON) -m scripts.manual

pictures: setup-dev
	$(PYTHON) -m scripts.pictures

setup:
	@bash scripts/setup.sh

setup-dev:
	@bash scripts/setup.sh dev
