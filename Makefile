PYTHON ?= python3
VENV ?= .venv
CONSTRAINTS ?= constraints.txt
MARKERS ?= not slow
BIN := $(VENV)/bin
DEMO := runs/demo
WORKFLOW := $(BIN)/python -m monai.bundle run

.PHONY: install demo test test-slow test-all test-gpu test-zoo test-oldest lint docs

install: $(VENV)/installed

$(VENV)/installed: setup.cfg constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint $(CONSTRAINTS) torch
	$(BIN)/pip install --quiet --constraint $(CONSTRAINTS) --editable '.[test]'
	@# An independent check for one test. It asks for an old nibabel, which that test does not reach.
	$(BIN)/pip install --quiet --constraint $(CONSTRAINTS) --no-deps digital-diffeomorphism
	@# For their code that calls a bundle. Their own needs, a server's and a GPU's, stay out.
	@# With --upgrade, pip would replace monailabel's package by its data folder of the same name.
	rm -rf $(VENV)/hosts
	$(BIN)/pip install --quiet --constraint $(CONSTRAINTS) --no-deps --target $(VENV)/hosts monailabel monai-deploy-app-sdk
	touch $@

demo: install
	$(WORKFLOW) training --config_file configs/train.json --epochs 4 --output_dir $(DEMO)

# One thread for each test process: PyTorch's threads spin while they wait, and starve each other.
test: install
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile -m '$(MARKERS)'

test-slow:
	$(MAKE) test MARKERS=slow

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

# The bundle's own tests, as the Model Zoo runs them: on Python 3.10, with the versions that its metadata pins.
ZOO_PYTHON ?= python3.10
test-zoo: install
	rm -rf build/zoo
	$(BIN)/sitreg package --output-dir build/zoo
	$(BIN)/python -m zipfile -e build/zoo/sitreg_hippocampus.zip build/zoo
	$(ZOO_PYTHON) -m venv --system-site-packages .venv-zoo
	sed -n '/"required_packages_version"/,/}/s/ *"\(.*\)": "\(.*\)",*/\1==\2/p' configs/metadata.json > build/zoo/pins.txt
	.venv-zoo/bin/pip install --quiet --requirement build/zoo/pins.txt monai
	cd build/zoo/sitreg_hippocampus && $(CURDIR)/.venv-zoo/bin/python -m unittest tests/test_bundle.py

docs: install
	$(BIN)/mkdocs build --strict

lint: install
	$(BIN)/ruff check .
	$(BIN)/black --quiet --diff --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
