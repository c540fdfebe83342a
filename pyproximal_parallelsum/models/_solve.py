"""Any problem in one call."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..arrays._checks import check_array, check_count, check_number
from ..arrays._vectors import WORTH_COMPILING, in_precision, is_distributed, precision_of
from ..driver._accuracy import ACCURACY
from ..driver._clock import current_clock, timed
from ..driver._scheme_solver import run_scheme
from ..routes._restated import restated
from ..routes._route import Request
from ..routes._table import Router
from ..splitting._problem import Problem
from ..splitting._term import NamedTerm, ParallelSum, composed_terms, parallel_sum_terms
from ..typing import Operators, Proxes, Proximable, Smooth
from ._result import Result


def solve(
    proxf: Proximable | None,
    proxg: Proxes | ParallelSum | Sequence[ParallelSum],
    A: Operators,
    x0: ArrayLike | None = None,
    *,
    proxh: Smooth | None = None,
    z: ArrayLike | None = None,
    lipschitz: float | None = None,
    tol: float | None = None,
    niter: int | None = None,
    callback: Callable[[NDArray], object] | None = None,
    show: bool = False,
    full_output: bool = False,
    time_limit: float | None = None,
) -> NDArray | Result:
    r"""Minimise :math:`f(x) + g(Ax) + h(x) + \langle z, x\rangle` to a stated distance, by the fastest route.

    An image model, however it is spelled, goes to the method of :func:`denoise` or :func:`reconstruct`. Any other
    problem goes to a splitting solver with automatic steps, and ``L2(Op=...)`` as ``proxf`` becomes a term of its own.
    pyproximal's iterative proxes, such as ``TV``, are taken for the function that they stand for.

    Parameters
    ----------
    proxf, proxg, A, x0, proxh, z, lipschitz
        As for :func:`CondatVu`, on NumPy arrays. ``proxg`` may also be the terms of :func:`SimplifiedPDFB`, and then
        ``A`` is ``None`` or left out. An image model may start from the data and not from ``x0``.
    tol : float, default 4e-4
        The estimated RMS distance to the minimiser at which to stop, as a fraction of its range.
    niter : int, optional
        Most iterations. The default is a limit that ordinary problems do not come near.
    callback : callable, optional
        Called as ``callback(x)`` after every iteration. It must not change the problem.
    show : bool, default False
        Print the route, and progress.
    full_output : bool, default False
        Return a :class:`Result`, whose ``solver`` names the route.
    time_limit : float, optional
        The most seconds for the whole call, without its compilation. See :ref:`long-runs`.

    Returns
    -------
    numpy.ndarray or Result
        In the shape and precision of ``x0``.

    Warns
    -----
    ConvergenceWarning
        If ``tol`` was not met within ``niter`` iterations or ``time_limit``, if the problem is infeasible or unbounded,
        or if a prox is known to be inexact.

    Examples
    --------
    >>> import numpy as np, pyproximal, pyproximal_parallelsum as pps
    >>> f = pyproximal.L2(b=np.array([0.0, 1.0, 5.0]))
    >>> pps.solve(f, pyproximal.L1(1.0), pps.FirstDifference(3), np.zeros(3)).round(2)
    array([1., 1., 4.])
    """
    tol = ACCURACY if tol is None else check_number(tol, "tol", zero=True)
    niter = None if niter is None else check_count(niter, "niter")
    with timed(time_limit, not show):
        terms, start = _terms_and_start(proxg, A, x0)
        stated = restated(proxf, terms, proxh, tol or ACCURACY, start.ravel())
        lipschitz = lipschitz if stated.proxh is proxh else None  # it was that of proxh alone
        problem = Problem(stated.proxf, stated.terms, start, stated.proxh, z, lipschitz)
        # A parallel sum takes the splitting solvers thousands of iterations at any size.
        may_compile = problem.x0.size >= WORTH_COMPILING or not all(term.plain for term in problem.terms)
        router = Router(Request(stated, problem, problem.x0, tol, may_compile))

        def in_users_form(x: NDArray) -> NDArray:
            x = in_precision(router.plan.as_stated(x), precision_of(problem.x0))
            return x.astype(np.result_type(x, problem.x0), copy=False).ravel().reshape(start.shape)

        watcher = (lambda x: callback(in_users_form(x))) if callable(callback) else callback
        x, run = run_scheme(router.plan.scheme, tol, niter, show, watcher, clock=current_clock())
    result = Result(in_users_form(x), run.iiter, run.converged, router.plan.weight, run.scheme.name)
    return result if full_output else result.x


def _terms_and_start(proxg: Any, A: Any, x0: Any) -> tuple[list[NamedTerm], NDArray]:
    entries = proxg if isinstance(proxg, Sequence) else [proxg]
    has_sums = any(isinstance(entry, ParallelSum) for entry in entries)
    if has_sums and x0 is None:
        A, x0 = None, A
    if x0 is None:
        raise TypeError("x0 is missing: it gives the result its shape and precision")
    if has_sums and A is not None:
        raise ValueError("A must be None if proxg holds ParallelSum terms, which have their own operators")
    if is_distributed(x0):
        raise TypeError("x0 is distributed, but solve runs in one process: use CondatVu or SimplifiedPDFB")
    return parallel_sum_terms(proxg) if has_sums else composed_terms(proxg, A), np.asarray(check_array(x0, "x0"))
