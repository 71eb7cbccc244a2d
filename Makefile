PY := .venv/bin/python
MPIRUN ?= .venv/bin/mpirun

# UCX probes for RDMA hardware, and fails loudly on a machine without any.
export UCX_TLS ?= self,sm,tcp
export OMP_NUM_THREADS ?= 1
export MPLBACKEND ?= Agg
# Open MPI 4 and 5 refuse more ranks than cores unless told otherwise.
export OMPI_MCA_rmaps_base_oversubscribe ?= 1
export PRTE_MCA_rmaps_default_mapping_policy ?= :oversubscribe
# With more ranks than cores, MPICH's busy waiting makes a run several times slower.
SHARING := MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=20

.PHONY: demo test lint bench clean

demo: .venv/has-test
	$(MPIRUN) -n 2 $(PY) demos/cantilever_plate.py

test: .venv/has-test
	$(PY) -m pytest -q -n 2 -m "not paired"
	$(MPIRUN) -n 2 $(PY) -m pytest -q -m "not serial"
	$(SHARING) $(MPIRUN) -n 3 $(PY) -m pytest -q -m "not serial and not paired"

lint: .venv/has-lint
	$(PY) -m ruff check .
	$(PY) -m ruff format --check .
	$(PY) -m mypy

bench: .venv/has-bench
	for script in benchmarks/bench_*.py; do $(PY) $$script || exit 1; done

clean:
	rm -rf .venv output

.venv/has-%: pyproject.toml scripts/setup.sh
	bash scripts/setup.sh $*
	touch $@
