"""Parallel test processes share the cores, so each takes only its part of them for threads."""

import os


def pytest_configure(config):
    if workers := getattr(config.option, "numprocesses", None):
        for variable in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
            os.environ.setdefault(variable, str(max((os.cpu_count() or 1) // workers, 1)))
