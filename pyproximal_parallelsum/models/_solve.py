"""Any problem in one call."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyproximal
from numpy.typing import ArrayLike, NDArray

from ..arrays._checks import check_array, check_count, check_number
from ..arrays._combination import combine
from ..arrays._vectors import WORTH_COMPILING, in_precision, is_distributed, precision_of
from ..driver._accuracy import ACCURACY
from ..driver._clock import current_clock, timed
from ..driver._scheme import Scheme
from ..driver._scheme_solver import run_scheme
from ..optimization._general import GeneralScheme
from ..restoration._penalty import reported
from ..restoration._recognition import image_scheme
from ..splitting._image_term import ImageTerm, NotRecognised
from ..splitting._problem import Problem
from ..splitting._term import NamedTerm, ParallelSum, composed_terms, parallel_sum_terms
from ..typing import Operators, Proxes, Proximable, Smooth, Vector
from ._restated import restated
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
        exact = restated(proxf, terms, proxh, start.ravel(), tol or ACCURACY)
        lipschitz = lipschitz if exact.proxh is proxh else None  # it was that of proxh alone
        result = _solve(*exact, start, z, lipschitz, tol, niter, callback, show)
    return result if full_output else result.x


def _solve(
    proxf: Proximable | None,
    terms: list[NamedTerm],
    proxh: Smooth | None,
    start: NDArray,
    z: ArrayLike | None,
    lipschitz: float | None,
    tol: float,
    niter: int | None,
    callback: Callable[[NDArray], object] | None,
    show: bool,
) -> Result:
    problem = Problem(proxf, terms, start, proxh, z, lipschitz)
    obstacles: list[str] = []
    term: ImageTerm | None = None

    def as_image_model(x: NDArray) -> Scheme | None:
        nonlocal term
        try:
            scheme, term = image_scheme(problem, x, tol)
            return scheme
        except NotRecognised as obstacle:
            obstacles.append(f"It is no image model, since {obstacle}")
            return None

    # A parallel sum takes the splitting solvers thousands of iterations at any size.
    is_small = problem.x0.size < WORTH_COMPILING and all(entry.plain for entry in problem.terms)
    scheme = None if is_small else as_image_model(problem.x0)
    if scheme is None:
        f, more_terms, tilt = _without_operator(proxf, problem)
        keywords = {"proxh": proxh, "z": combine(problem.z, tilt), "lipschitz": lipschitz}
        backtracks = problem.lipschitz(safe=False) is None
        # Single precision would stall before the stopping rule could see the end.
        first = in_precision(problem.x0, np.dtype(float))
        scheme = GeneralScheme(
            f, terms + more_terms, first, backtracks, as_image_model if is_small else None, obstacles, **keywords
        )

    def in_users_form(x: NDArray) -> NDArray:
        x = np.flip(x, term.reversed_axes) if term else x
        x = in_precision(x, precision_of(problem.x0))
        return x.astype(np.result_type(x, problem.x0), copy=False).ravel().reshape(start.shape)

    watcher = (lambda x: callback(in_users_form(x))) if callable(callback) else callback
    x, run = run_scheme(scheme, tol, niter, show, watcher, clock=current_clock())
    weight = reported(term.weights, term.model) if term else math.nan
    return Result(in_users_form(x), run.iiter, run.converged, weight, run.scheme.name)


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


def _without_operator(proxf: Proximable | None, problem: Problem) -> tuple[Proximable | None, list[NamedTerm], Vector]:
    """f, further terms and a linear term. The prox of ``L2(Op=...)`` would be an inexact linear solve."""
    data = problem.f.as_fidelity()
    if not data or not data.Op:
        return proxf, [], None
    ((term, names),) = composed_terms(pyproximal.L2(b=data.data, sigma=data.weight), data.Op.Op)
    return None, [(term, names | {"proxg": "proxf", "K": "proxf.Op"})], data.tilt
