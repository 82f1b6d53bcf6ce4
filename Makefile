PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
DEMO := runs/demo
WORKFLOW := $(BIN)/python -m monai.bundle run

.PHONY: install demo test lint

install: $(VENV)/installed

$(VENV)/installed: setup.cfg constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint constraints.txt torch
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[test]'
	@# An independent check for one test. It asks for an old nibabel, which that test does not reach.
	$(BIN)/pip install --quiet --constraint constraints.txt --no-deps digital-diffeomorphism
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
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
