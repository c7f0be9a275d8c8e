PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --quiet --disable-pip-version-check $(PIP_FLAGS) --editable

.PHONY: demo test bench calibrate

demo: $(VENV)/installed
	$(BIN)/glmort graduate --dataset annuitants --law perks \
		--formula "~ I(age - 70) + sex + duration + period" --report demo.html

test: $(VENV)/installed-test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 8

bench: $(VENV)/installed
	$(BIN)/python benchmarks/fitting.py
	$(BIN)/python benchmarks/ageing.py
	$(BIN)/python benchmarks/records.py
	$(BIN)/python benchmarks/reading.py

calibrate: $(VENV)/installed
	$(BIN)/python benchmarks/calibration.py
	$(BIN)/python benchmarks/frailty_coverage.py
	$(BIN)/python benchmarks/study_calibration.py
	$(BIN)/python benchmarks/trust.py

$(VENV)/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit("glmort needs Python 3.11 or later: try make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) .
	touch $@

$(VENV)/installed-test: $(VENV)/installed
	$(INSTALL) ".[test]"
	touch $@
