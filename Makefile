PYTHON ?= $(shell command -v python3.11 >/dev/null && python3.11 -c '' 2>/dev/null && echo python3.11 || echo python3)
CORES ?= all
# More arguments for Snakemake, such as ARGS="--configfile config/smoke.yaml".
ARGS ?=
# Python refuses to make an environment in a path with a colon.
VENV ?= $(if $(findstring :,$(CURDIR)),$(HOME)/.cache/ndre/$(shell pwd | cksum | cut -d' ' -f1),.venv)
PY := $(VENV)/bin/python
READY := $(VENV)/installed
SNAKEMAKE := $(PY) -m snakemake

.PHONY: reproduce reproduce-full smoke report snapshot snapshot-newton test test-reruns test-public test-slow-kinds test-accuracy test-safeguards test-slurm test-conda test-wheel test-oldest test-platforms docs lint bench requirements

reproduce: $(READY)
	$(SNAKEMAKE) $(ARGS) --cores $(CORES)

reproduce-full: $(READY)
	$(SNAKEMAKE) --configfile config/full.yaml $(ARGS) --cores $(CORES)

# In a folder of its own, so that it leaves the full-size tables alone.
smoke: $(READY)
	$(SNAKEMAKE) --configfile config/smoke.yaml --directory build/smoke --cores $(CORES)

report: reproduce
	$(SNAKEMAKE) $(ARGS) --report report.html

snapshot: $(READY)
	$(SNAKEMAKE) snapshot --configfile config/snapshot.yaml $(ARGS) --cores $(CORES)

snapshot-newton: $(READY)
	$(SNAKEMAKE) table_newton --configfile config/full.yaml $(ARGS) --cores $(CORES)
	cp figures/table_newton.csv figures/table_newton.md figures/reference

test: $(READY)
	$(PY) -m pytest -q -n 2 --dist loadgroup -m "not long and not public and not slow_kind"

test-reruns: $(READY)
	$(PY) -m pytest -q -n 2 --dist loadgroup -m long tests/workflow

# DATA is a folder with the public models that docs/workflow.md lists. CASES, which is optional, is a
# folder of your own problems, written by ndre.save.
test-public: $(READY)
	@test -d "$(DATA)" || { echo "DATA is '$(DATA)'; expected the folder of the public models, as in" \
		"'make test-public DATA=FOLDER'. docs/workflow.md lists the files." >&2; exit 2; }
	@test -z "$(CASES)" || ls "$(CASES)"/*.h5 >/dev/null 2>&1 || \
		{ echo "CASES is '$(CASES)'; expected a folder of .h5 files from ndre.save." >&2; exit 2; }
	NDRE_DATA="$(DATA)" NDRE_CASES="$(CASES)" $(PY) -m pytest -q -m public

test-slow-kinds: $(READY)
	$(PY) -m pytest -q -n 2 -m slow_kind tests/accuracy/test_family.py

# ARGS picks kinds, seeds and forms, such as ARGS="flutter --first 100 --count 50 --forms all".
# ARGS="flutter --seed 7 --forms shifted" runs one problem again, and ARGS=--help lists the rest.
test-accuracy: $(READY)
	PYTHONPATH=tests $(PY) tests/accuracy/family.py $(ARGS)

test-safeguards: $(READY)
	PYTHONPATH=tests $(PY) tests/accuracy/safeguards.py $(ARGS)

test-slurm: $(READY)
	$(PY) tests/slurm/check_cluster.py

# Needs conda, or micromamba with which to install it.
test-conda: $(READY)
	$(PY) tests/install/check_conda.py

test-wheel: $(READY)
	$(PY) tests/install/check_install.py

test-oldest: $(READY)
	$(PY) tests/install/check_oldest.py

test-platforms: $(READY)
	$(PY) tests/install/check_platforms.py

# The site is build/site/index.html. Any warning fails it.
docs: $(READY)
	$(PY) -m sphinx -q -W --keep-going -E -c docs -d build/doctrees . build/site

lint: $(READY)
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(PY) -m mypy
	$(VENV)/bin/lint-imports
	$(VENV)/bin/snakefmt --check Snakefile workflow
	$(SNAKEMAKE) --lint

# RAIL is the path of rail_5177.mat, with rail_371.mat and iss.mat beside it. CASES picks some, as
# run.py names them; ARGS=--save rewrites the tables and the plot from a run of all.
THREADS ?= 1
bench: $(READY)
	$(PY) -m pip install -q -c requirements.txt "slycot==0.7.*" $(if $(RAIL),"pymor==2026.1.*")
	OPENBLAS_NUM_THREADS=$(THREADS) OMP_NUM_THREADS=$(THREADS) \
		$(PY) benchmarks/run.py $(if $(RAIL),--rail "$(RAIL)") $(ARGS) $(CASES)

# Needs uv. Its header is left out because it can record the address of a package index.
requirements:
	uv pip compile pyproject.toml --extra workflow --extra multigrid --extra dev --extra docs --universal --python-version 3.11 \
		--no-header --no-annotate -q -o requirements.txt

$(READY): requirements.txt pyproject.toml
	test -x $(PY) || $(PYTHON) -m venv $(VENV)
	$(PY) -m pip install -q -r requirements.txt
	$(PY) -m pip install -q --no-deps -e .
	touch $@
