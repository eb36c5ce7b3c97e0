PYTHON ?= python3
NEWEST_PYTHON ?= python3.13
BIN := .venv/bin
PYTEST := python -m pytest --numprocesses 2 --dist worksteal
WITHOUT_PYRO := numpyro or not pyro
ANALYSIS_TESTS := tests/analysis tests/fitting/test_compare.py tests/runs/test_class_names.py \
	tests/test_docs.py::test_notebook --deselect tests/analysis/test_calibration.py::test_true
KERNEL_TESTS := tests/inference/test_kernels.py tests/inference/test_blocks.py tests/runtime \
	tests/inference/collapsed/test_tiers.py tests/inference/collapsed/test_exactness.py \
	tests/inference/collapsed/test_plain_sites.py
LOWEST_TESTS := tests/cli tests/corpus tests/runs tests/analysis tests/runtime tests/annotation \
	tests/tasks/test_tasks.py tests/fitting/test_compare.py

.PHONY: demo test docs test-matrix test-system test-newest test-lowest test-install lint digests bench

demo: .venv/installed
	$(BIN)/ppl-pos fit demo

test: .venv/installed-dev
	$(BIN)/$(PYTEST) -m "not system and not matrix"

docs: .venv/installed-docs
	$(BIN)/mkdocs build --strict

# Each model under each kernel and library against enumeration, and with each option.
test-matrix: .venv/installed-dev
	$(BIN)/$(PYTEST) -m matrix

# The pages in Chromium, the notebooks, the docs' code, a Dask cluster, and fits that are killed.
test-system: .venv/installed-dev
	$(BIN)/$(PYTEST) -m system

# Python 3.11 gets ArviZ 0.23, and later ones get ArviZ 1, with another API, and a newer JAX.
test-newest: .venv-newest/installed-dev
	.venv-newest/bin/python -c 'import arviz; assert not arviz.__version__.startswith("0.")'
	.venv-newest/bin/$(PYTEST) -k "$(WITHOUT_PYRO)" $(ANALYSIS_TESTS)
	.venv-newest/bin/$(PYTEST) -m "not system and not matrix" -k "$(WITHOUT_PYRO)" $(KERNEL_TESTS)

# Each runtime dependency at exactly its lower bound in pyproject.toml, without Pyro.
test-lowest: .venv-lowest/installed-dev
	.venv-lowest/bin/$(PYTEST) -m "not system and not matrix" $(LOWEST_TESTS)

test-install: | $(BIN)/python
	bash tests/install.sh $(BIN)/python

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The file is replaced only if every fit has run.
digests: .venv/installed-dev
	PYTHONHASHSEED=0 $(BIN)/python benchmarks/seeded_results.py > .venv/seeded_results.txt
	mv .venv/seeded_results.txt benchmarks/seeded_results.txt

# DATA is a folder of the corpora that docs/explanation/benchmarks.md names. mkcls must be on
# PATH, and other peers are timed if they are.
bench: .venv/installed-dev
	$(if $(DATA),,$(error name the folder of corpora, as in: make bench DATA=corpora))
	$(BIN)/python benchmarks/speed.py "$(DATA)/en-brown.conllu.gz"
	$(BIN)/python benchmarks/scale.py "$(DATA)/en-brown.conllu.gz"
	$(BIN)/python benchmarks/tagger_speed.py "$(DATA)/en-ewt.conllu.gz"
	$(BIN)/python benchmarks/accuracy.py inference/ten_corpora.toml "$(DATA)"
	$(BIN)/python benchmarks/accuracy.py inference/six_corpora.toml "$(DATA)"
	$(BIN)/python benchmarks/accuracy.py inference/little_text.toml "$(DATA)"

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("ppl-pos needs Python 3.11 or later: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv-newest/installed-dev: pyproject.toml
	$(NEWEST_PYTHON) -m venv .venv-newest
	.venv-newest/bin/python -m pip install --quiet --editable '.[dev]'
	touch $@

.venv-lowest/installed-dev: pyproject.toml tests/lowest.py
	$(PYTHON) -m venv --clear .venv-lowest
	.venv-lowest/bin/python tests/lowest.py > .venv-lowest/lowest.txt
	.venv-lowest/bin/python -m pip install --quiet --no-compile --editable '.[dev]' \
		--requirement .venv-lowest/lowest.txt
	touch $@

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	touch $@ .venv/installed

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev,encoder,pyro]'
	touch $@ .venv/installed
