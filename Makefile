PYTHON ?= python3
VENV ?= .venv
CONSTRAINTS ?= constraints.txt
MARKERS ?= not slow
BIN := $(VENV)/bin
DEMO := runs/demo
WORKFLOW := $(BIN)/python -m monai.bundle run

.PHONY: install demo test test-all test-gpu test-oldest lint docs

install: $(VENV)/installed

$(VENV)/installed: setup.cfg constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint $(CONSTRAINTS) torch
	$(BIN)/pip install --quiet --constraint $(CONSTRAINTS) --editable '.[test]'
	@# An independent check for one test. It asks for an old nibabel, which that test does not reach.
	$(BIN)/pip install --quiet --constraint $(CONSTRAINTS) --no-deps digital-diffeomorphism
	touch $@

demo: install
	$(WORKFLOW) training --config_file configs/train.json --epochs 3 --output_dir $(DEMO)
	$(WORKFLOW) inference --config_file configs/inference.json --checkpoint $(DEMO)/model.pt \
		--datalist $(DEMO)/phantoms/val_pairs.csv --output_dir $(DEMO)/results
	$(WORKFLOW) evaluating --config_file configs/evaluate.json --checkpoint $(DEMO)/model.pt \
		--datalist $(DEMO)/phantoms/val_pairs.csv --output_dir $(DEMO)/results
	@echo "Before and after: $(DEMO)/results/24_25/overview.png. All pairs: $(DEMO)/results/index.html"

# One thread for each test process: PyTorch's threads spin while they wait, and starve each other.
test: install
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile -m '$(MARKERS)'

test-all:
	$(MAKE) test MARKERS=

# Both skip, and say why, without a GPU. GPU_PAIR names two scans of your own for the benchmark.
test-gpu: install
	$(BIN)/pytest tests/gpu
	$(BIN)/python benchmarks/gpu.py $(GPU_PAIR)

# The same tests with the oldest version that setup.cfg admits of every dependency.
test-oldest:
	mkdir -p build
	sed -n '/^install_requires/,/^[a-z]/s/^ *\([a-z0-9-]*\)>=/\1==/p' setup.cfg > build/oldest.txt
	$(MAKE) test-all VENV=.venv-oldest CONSTRAINTS=build/oldest.txt

docs: install
	$(BIN)/mkdocs build --strict

lint: install
	$(BIN)/ruff check .
	$(BIN)/black --quiet --diff --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
