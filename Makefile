PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: train test test-slurm lint bench

# The brain-state experiment, on a simulated cohort.
train: .venv/installed
	$(BIN)/cortiscope train experiment=brain_state

# Tests that need real recordings skip unless CORTISCOPE_DATA names their folder.
test: .venv/installed-extras
	$(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile

# Sweeps on a one-node Slurm cluster that lasts as long as the tests. Needs root and slurm-wlm.
test-slurm: .venv/installed-extras
	tests/slurm/cluster.sh $(BIN)/pytest tests/slurm

lint: .venv/installed-extras
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed-extras .venv/peers/installed
	$(BIN)/python benchmarks/baf_speed.py
	$(BIN)/python benchmarks/eegmat.py --peers .venv/peers/bin/python
	$(BIN)/python benchmarks/envelope.py
	$(BIN)/python benchmarks/planted.py
	$(BIN)/python benchmarks/monte_carlo.py
	$(BIN)/python benchmarks/oscillations.py
	$(BIN)/python benchmarks/oscillation_speed.py
	$(BIN)/python benchmarks/descriptors.py
	$(BIN)/python benchmarks/words.py
	$(BIN)/python benchmarks/hfo.py --peers .venv/peers/bin/python
	$(BIN)/python benchmarks/spikes.py
	$(BIN)/python benchmarks/stream.py
	$(BIN)/python benchmarks/rhythm.py
	$(BIN)/python benchmarks/closed_loop.py
	$(BIN)/python benchmarks/discover.py
	$(BIN)/python benchmarks/cohorts.py
	$(BIN)/python benchmarks/adaptation.py
	$(BIN)/python benchmarks/beamformers.py
	$(BIN)/python benchmarks/source_networks.py
	$(BIN)/python benchmarks/waves.py
	$(BIN)/python benchmarks/sweeps.py
	$(BIN)/python benchmarks/size.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	@touch $@

.venv/installed-extras: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[dev]'
	@touch $@ .venv/installed

# What cortiscope is only compared with stays out of its own environment.
.venv/peers/installed: benchmarks/peers.txt | $(BIN)/python
	$(PYTHON) -m venv .venv/peers
	.venv/peers/bin/python -m pip install --quiet --requirement $<
	.venv/peers/bin/python -m pip install --quiet --no-deps braindecode==1.8.1
	@touch $@
