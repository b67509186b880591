# Every target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
WORKERS ?= 2
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
PROJECT = --editable ".$(if $(filter-out base,$*),[$*])"

.PHONY: demo test test-bounds test-lowest lint bench qualify wire

demo: .venv/.has-base
	$(BIN)/airlane demo $(if $(MAP),--map "$(MAP)")

test: .venv/.has-test
	$(BIN)/airlane compile
	$(BIN)/pytest -q -n $(WORKERS) --dist worksteal

# The kernels again, compiled so that an index out of bounds raises.
test-bounds: .venv/.has-test
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest -q -n $(WORKERS) --dist worksteal tests/core/planning tests/core/test_compiled.py

# Every direct dependency at the lowest version that pyproject.toml allows.
test-lowest: | $(BIN)/python
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv/lowest
	$(BIN)/uv pip install --quiet --python .venv/lowest --resolution lowest-direct --editable ".[test]"
	.venv/lowest/bin/airlane compile
	.venv/lowest/bin/pytest -q -n $(WORKERS) --dist worksteal

lint: .venv/.has-test .venv/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python scripts/generate_wire.py --check
	$(BIN)/buf lint protos

bench: MAP ?= $(wildcard ../shared/maps/miami.osm)
bench: LARGE_MAP ?= $(wildcard ../shared/maps/sao_paulo.osm.pbf)
bench: .venv/.has-test .venv/.has-bench
	$(BIN)/python -m benchmarks $(if $(MAP),--map "$(MAP)") $(if $(LARGE_MAP),--large-map "$(LARGE_MAP)") $(if $(ONLY),--only $(ONLY))

# InterUSS's qualifier, against a stand-in DSS on loopback. `python -m qualifier --help` lists the OPTIONS.
qualify: QUALIFIER_DATA ?= ../shared/f3548/qualifier-data.tar.gz
qualify: QUALIFIER_VENV ?= .venv/qualifier
qualify: QUALIFIER_PYTHON ?= python3.13
qualify: .venv/.has-f3548
	$(BIN)/python -m qualifier --data "$(QUALIFIER_DATA)" --environment "$(QUALIFIER_VENV)" --python "$(QUALIFIER_PYTHON)" $(OPTIONS)

wire: .venv/.has-test .venv/.has-lint
	$(BIN)/python scripts/generate_wire.py

$(BIN)/python:
	$(PYTHON) -m venv .venv
	-$(PIP) uv

# uv installs several times faster. pip takes over where uv cannot, as behind a mirror that only pip knows of.
.venv/.has-%: pyproject.toml | $(BIN)/python
	@echo "Installing Airlane and its $* dependencies in .venv."
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python $(PROJECT) || $(PIP) $(PROJECT)
	@$(BIN)/python -m compileall -q airlane core operator_client uss_server
	@touch $@
