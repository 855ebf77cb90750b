PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
TOOLS := .venv/tools-installed

.PHONY: install tools compiled demo test test-slow test-faults test-notebook test-releases test-slurm lint bench

install: $(INSTALLED)

$(INSTALLED): pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "airsweep needs Python 3.11 or later: try make PYTHON=python3.11")'
	@echo "Installing airsweep, PyTorch, Ray and MLflow into .venv: about 4 minutes and 7 GB, the first time only."
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

tools: $(TOOLS)

$(TOOLS): $(INSTALLED)
	@echo "Adding the tools for tests and linting to .venv."
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

# The tests start hundreds of processes, which under PYTHONDONTWRITEBYTECODE would each do this.
compiled: tools
	$(BIN)/python -m compileall -q --invalidation-mode checked-hash airsweep pipeline sim

demo: install
	$(BIN)/airsweep run quickstart

# One worker for each core, up to four, since each imports every library anew.
# By default the files with the fewest tests go last, and those take the longest.
test: compiled
	$(BIN)/python -m pytest --quiet --numprocesses logical --maxprocesses 4 \
		--dist loadfile --no-loadscope-reorder

test-slow: compiled
	$(BIN)/python -m pytest --quiet --numprocesses 2 --dist loadfile -m slow

test-faults: compiled
	$(BIN)/python -m pytest --quiet --numprocesses 2 --dist loadfile -m faults tests/pipeline

test-notebook: compiled
	$(BIN)/python -m pytest --quiet --numprocesses 2 -m notebook tests/notebook

# Needs the repository's history, from which it takes each release.
test-releases: compiled
	$(BIN)/python -m pytest --quiet --numprocesses 2 --dist loadgroup -m releases tests/releases

# Needs root, and Debian's slurm-wlm, munge and iproute2.
# Two clusters side by side, since the tests spend much of their time waiting.
ON_SLURM := slurm/test-cluster $(BIN)/python -m pytest --quiet -m slurm tests/pipeline/slurm
test-slurm: compiled
	$(ON_SLURM) -k test_sites & sites=$$!; $(ON_SLURM) -k 'not test_sites'; others=$$?; \
	wait $$sites && exit $$others

lint: tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: install
	$(BIN)/python -m benchmarks $(ARGS)
