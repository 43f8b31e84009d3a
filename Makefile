PYTHON ?= python3
BIN := .venv/bin

.PHONY: setup run schemas test test-platforms lint

setup: .venv/ready

.venv/ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	$(BIN)/python -m compileall -q riskbatch
	touch $@

run: setup
	$(BIN)/riskbatch run jobs/index-tranches/job.toml --overwrite

schemas: setup
	$(BIN)/python -m tools.generate

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test: lint
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

# As root on Debian: installs Slurm and Ceph, and runs, kills and resumes a job on each.
test-platforms: setup
	tests/platforms/install.sh
	PATH="$(CURDIR)/$(BIN):$$PATH" tests/platforms/run.sh
