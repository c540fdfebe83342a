"""The prox of a sum of squares behind an operator, where a transform diagonalises its normal matrix."""

from collections.abc import Callable

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ..arrays._combination import distance
from ..arrays._vectors import dot, norm, seeded_like
from ..operators._linear import Linear
from ..operators.recognition._translation import tolerance_of

#: It takes a gradient g and a step t, and returns ``(I + t Op.H Op)^-1 g``. g lies in the range of the adjoint.
Resolvent = Callable[[NDArray, float], NDArray]


def resolvent_of(Op: Linear) -> Resolvent | None:
    """For samples of an orthogonal transform, or a periodic blur. Random vectors show whether it is one."""
    if Op.Op is None:
        return None
    rounding = max(tolerance_of(Op.Op), 100 * np.finfo(Op.domain.dtype).eps)

    def normal(x: NDArray) -> NDArray:
        return Op.rmatvec(Op.matvec(x))

    x = seeded_like(Op.domain, seed=8) + (1j * seeded_like(Op.domain, seed=9) if np.iscomplexobj(Op.domain) else 0)
    once = normal(x)
    twice = normal(once)
    gain = dot(twice, once) / (dot(once, once) or 1.0)
    if distance(twice, gain * once) <= rounding * norm(twice):
        return lambda gradient, step: gradient / (1 + step * gain)
    dims, impulse = tuple(getattr(Op.Op, "dims", x.shape)), np.zeros_like(x)
    impulse[0] = 1
    spectrum = scipy.fft.fftn(normal(impulse).reshape(dims)).real

    def filtered(values: NDArray, factors: NDArray) -> NDArray:
        if np.iscomplexobj(values):
            return scipy.fft.ifftn(factors * scipy.fft.fftn(values.reshape(dims))).ravel()
        return scipy.fft.irfftn(factors[..., : dims[-1] // 2 + 1] * scipy.fft.rfftn(values.reshape(dims)), dims).ravel()

    if distance(filtered(x, spectrum), once) <= rounding * norm(once):
        return lambda gradient, step: filtered(gradient, 1 / (1 + step * spectrum))
    return None
