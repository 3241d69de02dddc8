# `make run` solves the main job, `make check` runs the quick tests and `make test` the rest too.

VENV ?= .venv
BIN := $(VENV)/bin
RANKS ?= $(shell env -u OMP_NUM_THREADS nproc)
# Many tests start two or three ranks of their own, so a large machine gets no more than this.
WORKERS ?= $(shell echo $$(( $(RANKS) < 8 ? $(RANKS) : 8 )))
RESULTS ?= results

# Open MPI counts cores where nproc counts threads, and it refuses root unless told otherwise.
export OMPI_MCA_rmaps_base_oversubscribe := 1
export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe
ifeq ($(shell id -u),0)
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
endif

PYTEST = $(BIN)/python -m pytest --numprocesses $(WORKERS) --dist worksteal $(PYTEST_FLAGS)
SETUP := setup.cfg setup.py jobs/install.sh $(wildcard eqfree_mpi/models/csrc/*.[ch])

.PHONY: run check test gauntlet studies lint api install accuracy test-pip clean

run: install
	mkdir -p $(RESULTS)
	mpirun -n $(RANKS) $(BIN)/eqfree solve --rho 0.5 --method newton -o $(RESULTS)/profile.h5 --overwrite
	$(BIN)/eqfree plot $(RESULTS)/profile.h5 --overwrite

check: $(VENV)/.test
	$(PYTEST) tests/unit

test: $(VENV)/.test
	$(PYTEST) -m "not study" tests/parallel tests/accuracy tests/unit

# Generated problems with exact answers. COUNT=1 also shows the solver's steps.
SEED ?= 0
COUNT ?= 100
gauntlet: install
	PYTHONPATH=tests/support mpirun -n $(RANKS) $(BIN)/python -m gauntlet \
	    --seed $(SEED) --count $(COUNT) --kind $(KIND)

lint: $(VENV)/.lint $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: $(VENV)/.installed

api: install
	$(BIN)/python docs/make_api.py >docs/api.md

# The long statistical studies that docs/figures.md reports.
studies: $(VENV)/.test accuracy
	$(PYTEST) -m study

accuracy: install
	mpirun -n $(RANKS) $(BIN)/python jobs/accuracy.py

# The tests on the newest releases from PyPI. It compiles PETSc and h5py, so CI leaves it out.
test-pip:
	$(MAKE) test VENV=.venv-pip ROUTE=pip

$(VENV)/.installed: $(SETUP)
	bash jobs/install.sh $(VENV) $(ROUTE)
	touch $@

$(VENV)/.test $(VENV)/.lint: $(VENV)/.%: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --constraint $(VENV)/constraints.txt --editable '.[$*]'
	touch $@

clean:
	rm -rf .venv .venv-pip build dist *.egg-info eqfree_mpi/models/csrc/*.so
