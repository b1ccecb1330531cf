PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test floors lint wheel peers benchmarks quick reference

install: .venv/installed

# torchcfm is only for one example, and its requirements would replace PyTorch.
.venv/installed: pyproject.toml requirements-dev.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -r requirements-dev.txt -e ".[excel,parquet,dask,queue,onnx]"
	$(BIN)/pip install --quiet --no-deps torchcfm==1.0.7
	touch $@

demo: install
	$(BIN)/inbounds demo

# Many tests start a new Python, which is quicker with the source compiled.
test: install
	$(BIN)/python -m compileall -q src
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

# The tests again, on the oldest version of each dependency that the package allows.
floors: install
	$(BIN)/pip install --quiet --no-deps --upgrade --target .venv/floors pytz tzdata $$($(BIN)/python .ci/floors.py)
	PYTHONPATH=$(CURDIR)/.venv/floors OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal $(TESTS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: install
	rm -rf dist
	$(BIN)/python -m build --outdir dist . > /dev/null
	bash .ci/check-install dist/*.whl

# The reference pages, from the docstrings.
reference: install
	$(BIN)/python docs/reference/generate.py

# The quick suite: the study's questions on fourteen problems, beside their saved figures.
quick: install
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.quick

# SDV and arfpy need an older pandas, so they get their own environment.
peers:
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install --quiet torch==2.13.0 sdv==2.0.0 arfpy==0.1.1 -e .
	.venv-peers/bin/python -m benchmarks --data "$(DATA)" "peers/*" "tables/*/[Ga]*"

# So do BoTorch, pymoo, DFO-LS, SMT, OpenTURNS and the problems in bocode.
.venv-optima/installed: pyproject.toml requirements-dev.txt
	$(PYTHON) -m venv .venv-optima
	.venv-optima/bin/pip install --quiet -r requirements-dev.txt -e . \
		"bocode[truss]==1.0.1" botorch==0.18.1 pymoo==0.6.2 DFO-LS==1.6.5 mf2 smt-optim==0.1.3 "setuptools<80" openturns==1.28
	touch $@

# Every figure of the study wing, and then the tables of the manual. It resumes if stopped.
benchmarks: .venv-optima/installed
	OMP_NUM_THREADS=1 .venv-optima/bin/python -m benchmarks --wing study --processes 2 $(if $(DATA),--data "$(DATA)")
	.venv-optima/bin/python -m benchmarks.publish
