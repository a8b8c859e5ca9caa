PYTHON ?= python3
BIN := .venv/bin
CORE_TESTS := tests/kernels tests/galerkin tests/simulation tests/methods tests/store \
	tests/analysis tests/formats tests/study/test_spec.py
EXTRAS_TESTS := tests/building/test_meshes.py tests/readers/test_solver_formats.py \
	tests/fields/test_states.py \
	tests/study/test_slots.py::test_the_dashboard_is_on_loopback_and_names_the_tasks

.PHONY: demo test test-slow test-floors test-cluster soak lint docs examples findings flagship lock

demo: .venv/runtime.ready  ## run the quickstart study and write its report
	$(BIN)/lyapdist run studies/quickstart.toml --out results/quickstart.zarr
	$(BIN)/lyapdist report results/quickstart.zarr

test: .venv/dev.ready
	$(BIN)/pytest -q -n 2 --dist loadfile

test-slow: .venv/dev.ready  ## the tests that `make test` leaves out for their length
	$(BIN)/pytest -q -n 2 --dist loadfile -m 'slow and not slurm'

test-floors: .venv-floors/ready  ## the quickstart, the core and the extras, on the oldest libraries allowed
	rm -rf results/floors.zarr
	.venv-floors/bin/lyapdist demo --out results/floors.zarr
	.venv-floors/bin/pytest -q -n 2 --dist loadfile $(CORE_TESTS)
	.venv-floors/bin/pytest -q -m 'not slurm' $(EXTRAS_TESTS)

test-cluster: .venv/dev.ready  ## needs Debian's slurm-wlm and munge
	bash cluster/local-slurm.sh run $(BIN)/pytest -q -m slurm tests/study/test_slurm.py tests/building

soak: .venv/dev.ready  ## 100 random kills
	$(BIN)/python tests/kill_soak.py 100

lint: .venv/dev.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/dev.ready  ## build the manual in site/, and check its links and docstrings
	$(BIN)/mkdocs build --strict

examples: .venv/dev.ready demo  ## run the examples of the README and the manual, tutorial included
	$(BIN)/python docs/tools/examples.py

findings: .venv/runtime.ready  ## rewrite the findings' numbers and figures from the committed values
	$(BIN)/python studies/findings.py

flagship: .venv/runtime.ready  ## run the study behind the findings again, which takes hours
	$(BIN)/lyapdist run studies/rule_of_thumb.toml --out results/rule_of_thumb.zarr
	$(BIN)/python studies/findings.py results/rule_of_thumb.zarr

COMPILE := uv pip compile -q pyproject.toml --group build --universal --python-version 3.11 \
	--no-header --no-annotate

lock:  ## needs uv
	$(COMPILE) -o requirements/runtime.txt
	$(COMPILE) --extra dev -c requirements/runtime.txt -o requirements/dev.txt
	$(COMPILE) --extra dashboard --extra mesh --group floors --resolution lowest-direct --upgrade \
		-o requirements/floors.txt

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "lyapdist needs Python 3.11 or later. Name one: make PYTHON=python3.12"; exit 1; }
	$(PYTHON) -m venv .venv

.venv/%.ready: requirements/%.txt pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -r $<
	$(BIN)/pip install -q --no-deps --no-build-isolation -e .
	touch $@

.venv-floors/ready: requirements/floors.txt pyproject.toml
	$(PYTHON) -m venv --clear .venv-floors
	.venv-floors/bin/pip install -q -r $<
	.venv-floors/bin/pip install -q --no-deps --no-build-isolation -e .
	touch $@
