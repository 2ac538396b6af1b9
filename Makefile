# Every target sets up what it needs; only Python 3.11 or newer has to be there.
PYTHON ?= python3
BIN := .venv/bin
# Compiling every module takes most of an install's time, so each is compiled at its first import.
INSTALL := -m pip --disable-pip-version-check --quiet install --no-compile
# One release, so that pip takes a CPU build of it where one is offered; see docs/architecture.md.
TORCH ?= torch==2.13.0
WORKERS := --numprocesses auto --maxprocesses 4 --dist worksteal
# A Python 3.14 that runs, or else the one that micromamba is to install.
NEWEST ?= $(shell python3.14 -c '' 2>/dev/null && echo python3.14 || echo .venv-python3.14/bin/python3.14)
unexport PYTHONDONTWRITEBYTECODE

.PHONY: help demo test test-long test-sklearn test-scipy test-scanpy test-torch lint examples docs bench check-install test-oldest test-newest clean
.PRECIOUS: .venv/has-%

help:
	@sed -n 's/^\([a-z-]*\):.*## \(.*\)/make \1: \2/p' Makefile

demo: .venv/has-demo ## time a fast SVD beside the exact one; takes FILE=image or .npy, and RANK=20
	@$(BIN)/python tools/demo.py $(if $(FILE),"$(FILE)") $(if $(RANK),--rank $(RANK))

test: .venv/has-test ## run the tests
	$(BIN)/python -m pytest $(WORKERS)

test-long: .venv/has-test ## try every call on fresh random tables for some minutes; takes CASES=1000
	SKETCHLIN_CASES=$(or $(CASES),1000) $(BIN)/python -m pytest --quiet --capture=no tests/test_user_data.py

test-sklearn: .venv/has-test ## run scikit-learn's own tests with our estimators in place of its own
	$(BIN)/python tools/sklearn_suite.py

test-scipy: .venv/has-test ## run SciPy's own tests of eigsh's modes with eigh in its place
	$(BIN)/python tools/scipy_suite.py

test-scanpy: .venv/has-test ## install scanpy, and compare its pca with ours
	$(BIN)/python $(INSTALL) "scanpy>=1.11"
	$(BIN)/python -m pytest tests/test_scanpy.py

test-torch: .venv/has-test ## install PyTorch, and run the tests of tensors
	$(BIN)/python $(INSTALL) "$(TORCH)"
	$(BIN)/python -m pytest tests/_operands/containers/test_torch.py

lint: .venv/has-test .venv/has-lint ## check style and types
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

examples: .venv/has-test .venv/has-docs ## run the code in docstrings, README, docs and notebooks
	MPLBACKEND=agg $(BIN)/python -m pytest -rs --doctest-modules src docs/check_examples.py

docs: .venv/has-test .venv/has-docs ## build the manual into build/docs
	rm -rf docs/api
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs

bench: .venv/has-bench ## measure, and rewrite docs/benchmarks.md; takes BENCH=svd and so on
	$(BIN)/python -m benchmarks $(BENCH)

check-install: ## install a wheel and a git URL outside the checkout, and run each
	$(PYTHON) tools/check_install.py

test-oldest: ## run the tests on the oldest dependencies that pyproject.toml admits
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) tools/oldest_versions.py > .venv-oldest/constraints.txt
	.venv-oldest/bin/python $(INSTALL) --constraint .venv-oldest/constraints.txt --editable ".[test]"
	.venv-oldest/bin/python -m pytest $(WORKERS)

test-newest: .venv-newest/bin/pip ## run the tests on Python 3.14, with the newest dependencies
	.venv-newest/bin/python $(INSTALL) --upgrade --upgrade-strategy eager --editable ".[test]"
	.venv-newest/bin/python -m pytest $(WORKERS)

clean: ## remove the environments and everything built
	rm -rf .venv .venv-oldest .venv-newest .venv-python3.14 build docs/api

.venv-newest/bin/pip:
	@command -v $(NEWEST) >/dev/null || command -v micromamba >/dev/null || { echo "This needs python3.14 or micromamba on PATH; or name a Python, as in: make test-newest NEWEST=python3.15"; exit 1; }
	command -v $(NEWEST) >/dev/null || micromamba create --yes --quiet --prefix "$(CURDIR)/.venv-python3.14" --override-channels --channel conda-forge python=3.14
	$(NEWEST) -m venv .venv-newest

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("sketchlin needs Python 3.11 or newer; name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python $(INSTALL) --editable ".[$*]"
	@touch $@
