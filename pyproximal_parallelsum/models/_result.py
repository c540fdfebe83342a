"""What ``full_output=True`` returns."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from ..arrays._vectors import in_precision, precision_of
from ..driver._scheme_solver import SchemeSolver
from ..operators._differences import FirstDifference
from ..restoration._loss import Huber
from ..restoration._penalty import reported
from ..restoration._problem import ImageProblem
from ..restoration.schemes._scheme import ImageScheme


@dataclass(frozen=True, eq=False)
class Result:
    r"""The outcome of :func:`solve`, :func:`denoise`, :func:`reconstruct` or :func:`fused_lasso`.

    Attributes
    ----------
    x : numpy.ndarray
        The solution.
    iterations : int
        Iterations done.
    converged : bool
        Whether the tolerance was met.
    weight : float or (float, float)
        The weights used. They are NaN if :func:`solve` found no image model.
    solver : str
        The method used.
    parts : (numpy.ndarray, numpy.ndarray) or None
        The decomposition into the part that :math:`\alpha_1` pays for and the part that :math:`\alpha_2` does. For
        "ic" and "ictv" (the still part, then the moving one) they are images that add up to ``x``; a constant may pass
        between them. For "mic" and "tgv" they are
        fields of shape ``(ndim, *x.shape)`` that add up to the gradient of ``x``. For a :class:`ParallelSum` as the
        model they are :math:`Lx - r - y` and :math:`y`. Otherwise they are ``x`` and zero.
    gap : float or None
        For :func:`denoise` and the sparse problems of :func:`solve`, a duality gap: the objective at ``x`` is at most
        this far above the minimum. It is ``None`` where no finite one was found.
    error_bound : float or None
        For :func:`denoise` with the loss "l2" and a least ``data_weight`` :math:`w > 0`, a proven bound on the RMS
        distance to the minimiser: :math:`\sqrt{2\,\mathrm{gap} / (w\,\mathrm{size})}`. The true one is usually
        far smaller.
    noise : float or None
        The standard deviation that automatic weights were chosen for.
    delta : float or None
        The threshold of Huber's loss.
    stripes : numpy.ndarray or None
        With ``stripe_axis``, the offsets of the data: in their shape, with length 1 along that axis.
    stripe_weight : float or None
        The weight used for them.
    """

    x: NDArray = field(repr=False)
    iterations: int
    converged: bool
    weight: float | tuple[float, float]
    solver: str
    parts: tuple[NDArray, NDArray] | None = field(default=None, repr=False)
    gap: float | None = None
    error_bound: float | None = None
    noise: float | None = None
    delta: float | None = None
    stripes: NDArray | None = field(default=None, repr=False)
    stripe_weight: float | None = None


def report(x: NDArray, run: SchemeSolver, noise: float | None = None) -> Result:
    """The result of a finished run."""
    scheme = run.scheme
    assert isinstance(scheme, ImageScheme)
    penalty = scheme.problem.penalty
    with np.errstate(over="ignore", invalid="ignore"):  # the squares of a fill value may overflow
        y = scheme.split()
        parts, gap = scheme.parts_of_the_model(x) or _decomposition(x, y, scheme.problem), scheme.duality_gap(x, y)
    loss, weight = scheme.problem.loss, reported(scheme.problem.weights, penalty.model)
    bound = math.sqrt(2 * gap / (loss.modulus * x.size)) if gap is not None and loss.modulus else None
    delta = loss.delta if isinstance(loss, Huber) else None
    result = Result(x, run.iiter, run.converged, weight, scheme.name, parts, gap, bound, noise, delta)
    if stripes := scheme.solved.stripes:
        return replace(result, stripes=in_precision(stripes.offsets, precision_of(x)), stripe_weight=stripes.weight)
    return result


def _decomposition(x: NDArray, y: NDArray | None, problem: ImageProblem) -> tuple[NDArray, NDArray]:
    """The two parts in the user's arrangement, from an engine's split y in the user's units."""
    if y is None:
        return x.copy(), np.zeros(x.shape, x.dtype)
    channels, form = problem.channels, problem.penalty.form
    smooth = np.stack([channels.join(component, x.dtype) for component in y])
    if form.splits_image:
        return x - smooth[0], smooth[0]
    gradient = FirstDifference(x.shape, channels.grid_axes, spacing=[1 / scale for scale in form.scales])
    return gradient.matvec(x.ravel()).reshape(smooth.shape) - smooth, smooth
