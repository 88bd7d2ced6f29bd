PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
RUNNABLE := $(VENV)/.runnable
READY := $(VENV)/.installed
LOWEST ?= $(VENV)/lowest
HEADERS := $(firstword $(wildcard /usr/include/suitesparse/cholmod.h /usr/local/include/suitesparse/cholmod.h \
	/opt/homebrew/include/suitesparse/cholmod.h $(CONDA_PREFIX)/include/suitesparse/cholmod.h $(CONDA_PREFIX)/include/cholmod.h))

.PHONY: setup demo test test-heavy test-simulations test-slow test-lowest lint docs pictures benchmark validate coverage

setup: $(READY)

# spdyn and its dependencies, with no extras: all that the demo needs.
$(RUNNABLE): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# Depending on the headers means that installing SuiteSparse later is noticed.
$(READY): $(RUNNABLE) $(HEADERS)
	$(BIN)/python -m pip install --quiet --editable ".[test,lint]"
ifneq ($(HEADERS),)
	SUITESPARSE_INCLUDE_DIR=$(dir $(HEADERS)) $(BIN)/python -m pip install --quiet --editable ".[cholmod]" \
		|| echo "scikit-sparse did not build, so spdyn will use SuperLU."
endif
	touch $@

demo: $(RUNNABLE)
	mkdir -p demo-output
	$(BIN)/spdyn fit sar sample:boston "log(value) ~ rooms + log(lowstatus) + crime" --unit tract --impacts \
		--method robust --out demo-output/boston.gpkg --map demo-output/boston.png --overwrite
	$(BIN)/spdyn fit sdpd sample:cigar "log(sales) ~ log(price/cpi) + log(ndi/cpi)" --geometry sample:states \
		--unit abbr --time year --effects twoway --method adjusted --cov-type robust \
		--out demo-output/cigar.gpkg --map demo-output/cigar.png --map-column unit_effect --overwrite
	@echo "Layers and maps are in demo-output/."

# One BLAS thread for each test process, or they fight over the cores.
PYTEST = OPENBLAS_NUM_THREADS=1 $(1)/bin/python -m pytest -n auto --maxprocesses 4 --dist worksteal -q -m "$(2)" $(ARGS)
QUICK := not heavy and not simulation and not slow

test: $(READY)
	$(call PYTEST,$(VENV),$(QUICK))

test-heavy: $(READY)
	$(call PYTEST,$(VENV),heavy and not simulation and not slow)

test-simulations: $(READY)
	$(call PYTEST,$(VENV),simulation and not slow)

test-slow: $(READY)
	$(call PYTEST,$(VENV),slow)

# Without scikit-sparse, as an install with no compiler is.
$(LOWEST)/.installed: pyproject.toml tools/lowest.py
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python tools/lowest.py > $(LOWEST)/pins.txt
	$(LOWEST)/bin/python -m pip install --quiet --no-compile --constraint $(LOWEST)/pins.txt --editable ".[test]"
	touch $@

test-lowest: $(LOWEST)/.installed
	$(call PYTEST,$(LOWEST),$(QUICK))

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(VENV)/.docs: $(RUNNABLE)
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict
	@echo "Open build/site/index.html."

# Not strict, since a new picture is a broken link until it has been copied.
pictures: $(VENV)/.docs
	$(BIN)/mkdocs build --no-strict
	cp build/tutorials/*.png docs/tutorials/

benchmark: $(READY)
	$(BIN)/python -m benchmarks

validate: $(READY)
	$(BIN)/python -m tools.validation $(ARGS)

coverage: $(READY)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tools.coverage $(ARGS)
