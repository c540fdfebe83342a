"""Filtered back-projection."""

import math
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..arrays._checks import check_array, check_choice, working_dtype
from ..arrays._memory import check_memory
from ..arrays._warnings import warn
from ..engines._filtered import WINDOWS, filtered_back_projection
from ..engines._redundancy import redundancy
from ..functions._arrangement import check_space, of_array, of_operator
from ..operators._projector import Projector


def fbp(
    projector: Projector,
    data: ArrayLike,
    filter: Literal["ramp", "shepp-logan", "cosine", "hamming", "hann"] = "ramp",
) -> NDArray:
    """Reconstruct a CT scan in one pass, by filtered back-projection.

    For a cone beam it is the method of Feldkamp, Davis and Kress (1984), which is exact only in the middle plane.
    With few views, noisy data or a wide cone, :func:`reconstruct` gives a better image. See :doc:`/tomography`.

    Parameters
    ----------
    projector : Projector
        The geometry. Its angles may be uneven and in any order. A parallel beam needs half a turn, and a fan or a cone
        that plus the fan's angle. Over a full turn the detector may be offset, and see just over half of the object.
    data : array_like
        Line integrals, of shape ``projector.dimsd``.
    filter : {"ramp", "shepp-logan", "cosine", "hamming", "hann"}, default "ramp"
        From the sharpest to the smoothest.

    Returns
    -------
    numpy.ndarray
        Of shape ``projector.dims`` and the precision of ``data``, in units of the data for each pixel of length.

    Warns
    -----
    UserWarning
        If the angles cannot give an image.

    Examples
    --------
    >>> import numpy as np, pyproximal_parallelsum as pps
    >>> disc = 1.0 * (np.hypot(*np.ogrid[-32:32, -32:32]) < 20)
    >>> A = pps.Projector(disc.shape, np.radians(np.arange(360)), geometry="fan")
    >>> print(pps.fbp(A, A @ disc)[24:40, 24:40].mean().round(2))
    1.0
    """
    if not isinstance(projector, Projector):
        raise TypeError(f"projector must be a Projector, not {projector!r:.200}")
    window, beams = check_choice(filter, "filter", tuple(WINDOWS)), projector.beams()
    values, dims = np.asarray(check_array(data, "data")), projector.dims
    if values.size != projector.shape[0]:
        raise ValueError(f"data has shape {values.shape}, but projector gives {projector.dimsd}: views come first")
    check_space(of_array(values, "data"), of_operator(projector, "projector", "dimsd"))
    if np.iscomplexobj(values):
        return fbp(projector, values.real, filter) + 1j * fbp(projector, values.imag, filter)
    dtype, shape = working_dtype(values.dtype), (math.prod(dims[:-2]) // len(beams), dims[-2], dims[-1])
    check_memory(2 * dtype.itemsize * math.prod(dims), f"back-projecting on to a grid of {dims}")
    rays = [redundancy(beam, min(dims[-2:]) / 2) for beam in beams]
    if doubt := max(each.doubt for each in rays):
        warn(f"these angles cannot give an image by filtered back-projection: {doubt}. reconstruct does better")
    parts = np.split(values.reshape(len(projector.angles), -1, projector.dimsd[-1]), len(beams), axis=1)
    images = [
        filtered_back_projection(beam, part, weights, shape, window, dtype)
        for beam, part, (weights, _) in zip(beams, parts, rays, strict=True)
    ]
    return (np.concatenate(images) if len(images) > 1 else images[0]).reshape(dims)
