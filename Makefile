BIN := .venv/bin
READY := .venv/.ready

.PHONY: run test lint setup conda benchmark reference lock

run: $(READY)  ## optimise the 2D demo
	$(BIN)/wolbfem optimize demos/lagoon.toml -o out/lagoon --overwrite

# Ranks spin as they wait for each other, and take many times longer if other tests share their cores.
test: $(READY)
	$(BIN)/python -m pytest -m "not mpi" -n auto --maxprocesses 4 --dist worksteal
	$(BIN)/python -m pytest -m mpi

lint: $(READY)
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy

setup: $(READY)

$(READY): pyproject.toml requirements.lock scripts/setup.sh scripts/system_packages.sh
	bash scripts/setup.sh
	touch $@

conda:  ## builds .venv anew, on conda-forge's DOLFINx
	bash scripts/setup.sh --conda
	touch $(READY)

benchmark: $(READY)  ## installs the peers, then runs the benchmarks that need no input file
	$(BIN)/python -m pip install --quiet --no-deps -r benchmarks/requirements.txt
	$(BIN)/python -m benchmarks

reference: $(READY)  ## rewrites docs/scenario.md from the schema, and docs/api.md from the docstrings
	$(BIN)/python scripts/write_reference.py
	$(BIN)/python scripts/write_api.py

lock:
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/python -m uv pip compile --quiet --native-tls --universal --python-version 3.12 --all-extras --no-header --no-annotate pyproject.toml -o requirements.lock
