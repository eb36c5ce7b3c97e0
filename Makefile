PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench

demo: .venv/installed
	$(BIN)/ppl-pos fit demo

test: .venv/installed-dev
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# DATA is a folder of the corpora that docs/benchmarks.md names. mkcls must be on PATH,
# and other peers are timed if they are.
bench: .venv/installed-dev
	$(if $(DATA),,$(error name the folder of corpora, as in: make bench DATA=corpora))
	$(BIN)/python benchmarks/speed.py "$(DATA)/en-brown.conllu.gz"
	$(BIN)/python benchmarks/scale.py "$(DATA)/en-brown.conllu.gz"
	$(BIN)/python benchmarks/estimator_speed.py "$(DATA)/en-brown.conllu.gz"
	$(BIN)/python benchmarks/accuracy.py inference/ten_corpora.toml "$(DATA)"
	$(BIN)/python benchmarks/accuracy.py inference/ablation.toml "$(DATA)"

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("ppl-pos needs Python 3.11 or later: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ .venv/installed
