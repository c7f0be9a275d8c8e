PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test bench

demo: $(VENV)/installed
	$(BIN)/glmort graduate --dataset annuitants --law perks \
		--formula "~ I(age - 70) + sex + duration + period" --report demo.html

test: $(VENV)/installed
	$(BIN)/python -m pytest

bench: $(VENV)/installed
	$(BIN)/python benchmarks/calibration.py
	$(BIN)/python benchmarks/reading.py

$(VENV)/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit("glmort needs Python 3.11 or later: try make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[test]"
	touch $@
