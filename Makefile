VENV := .venv
# Where DOLFINx comes from: see scripts/setup.sh.
DOLFINX := auto
PY := $(VENV)/bin/python
SEEDS := 6 306
MPIRUN ?= $(VENV)/bin/mpirun

# UCX probes for RDMA hardware, and fails loudly on a machine without any.
export UCX_TLS ?= self,sm,tcp
export OMP_NUM_THREADS ?= 1
export MPLBACKEND ?= Agg
# Open MPI 4 and 5 refuse more ranks than cores, and root in a container, unless told otherwise.
export OMPI_MCA_rmaps_base_oversubscribe ?= 1
export PRTE_MCA_rmaps_default_mapping_policy ?= :oversubscribe
export OMPI_ALLOW_RUN_AS_ROOT ?= 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM ?= 1
# With more ranks than cores, MPICH's busy waiting makes a run several times slower.
SHARING := MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=20
ON_TWO = $(MPIRUN) -n 2 $(PY) -m pytest -q -m "not serial and not long"
ON_THREE = $(SHARING) $(MPIRUN) -n 3 $(PY) -m pytest -q -m "not serial and not paired and not long"

files = $(addprefix tests/test_,$(addsuffix .py,$(1)))
SHORT := tests/test_builds.py
BROAD := $(call files,builds function modal modal_bounds moments nonlinear results sampling static \
	static_bounds stored_files surrogates transient unsolved vibration)
THREE_ONLY := $(call files,after builds karhunen_loeve modal parameters results sampling \
	separation static structures unsolved)
PARTITIONED := $(THREE_ONLY) $(call files,checkpoints ensembles identity interrupts)

.PHONY: demo test test-long test-ranks test-selection test-0.10 test-builds test-openmpi test-complex \
	test-binary test-lowest test-installs test-laws lint bench clean

demo: $(VENV)/has-package
	$(MPIRUN) -n 2 $(PY) demos/cantilever_plate.py

test: $(VENV)/has-test
	$(PY) -m pytest -q -n 2 -m "not paired and not long"
	$(ON_TWO) --one-case=first $(addprefix --ignore=,$(THREE_ONLY))
	$(ON_THREE) --one-case=last $(PARTITIONED)

test-long: $(VENV)/has-test
	$(PY) -m pytest -q -n 2 -m "long and not paired"
	$(MPIRUN) -n 2 $(PY) -m pytest -q -m "long and not serial"

test-ranks: $(VENV)/has-test
	$(ON_TWO)
	$(ON_THREE)

# The TESTS on one rank, and the short ones on two. MPICH 4 ignores SHARING, so three take just one.
TESTS := $(SHORT)
test-selection: $(VENV)/has-test
	$(PY) -m pytest -q -n 2 -m "not paired" $(TESTS)
	$(ON_TWO) $(SHORT)
	$(ON_THREE) $(SHORT) -k fewer_bars

test-laws: $(VENV)/has-test
	SEEDS="$(SEEDS)" $(PY) -m pytest -q -n 2 tests/test_laws.py

OTHER = $(MAKE) VENV=.venvs/$(@:test-%=%)

test-0.10:
	$(OTHER) DOLFINX="conda python=3.11 fenics-dolfinx=0.10 mpich pip" test-selection

test-builds: test-openmpi test-complex test-binary test-lowest test-installs

test-openmpi:
	$(OTHER) DOLFINX="conda python=3.13 fenics-dolfinx=0.11 openmpi pip" test-selection

test-complex:
	$(OTHER) DOLFINX="conda python=3.11 fenics-dolfinx=0.10 mpich pip 'petsc=*=complex*'" \
		TESTS="$(BROAD)" test-selection

test-binary:
	$(OTHER) DOLFINX=binary test-selection

test-lowest: LOWEST = .venvs/lowest/bin/python
test-lowest:
	$(OTHER) DOLFINX="conda python=3.12 fenics-dolfinx=0.11 mpich pip" .venvs/lowest/has-test
	$(LOWEST) -m pip install --quiet $$($(LOWEST) scripts/lowest_versions.py)
	$(OTHER) TESTS=tests test-selection

test-installs: $(VENV)/has-package
	bash scripts/check_installs.sh $(VENV)

lint: $(VENV)/has-lint
	$(PY) -m ruff check .
	$(PY) -m ruff format --check .
	$(PY) -m mypy

bench: $(VENV)/has-bench
	for script in benchmarks/bench_*.py; do $(PY) $$script || exit 1; done

clean:
	rm -rf .venv .venv.unfinished .venvs output

$(VENV)/has-%: pyproject.toml environment.yml scripts/setup.sh
	@bash scripts/setup.sh $(VENV) "$(filter-out package,$*)" $(DOLFINX)
	@touch $@
