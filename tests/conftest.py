"""Settings of the test processes that shorten a run."""

import gc
import os


def pytest_configure(config):
    # Numba's compiler sets off full garbage collections, which took 4% of a first run.
    gc.set_threshold(*gc.get_threshold()[:2], 1000)
    # Parallel test processes share the cores, so each takes only its part of them for threads.
    if workers := getattr(config.option, "numprocesses", None):
        for variable in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
            os.environ.setdefault(variable, str(max((os.cpu_count() or 1) // workers, 1)))
