"""Convolution with any point-spread function, under four assumptions about what lies beyond the frame."""

from functools import cached_property
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from pylops import LinearOperator

from ..arrays._checks import check_array, check_axes, check_choice, check_dims, on_host
from ..typing import Axes, Boundary, Dims, Vector
from ._periodic_grid import PeriodicGrid, with_every_axis
from ._plausibility import warn_if_psf_is_odd


class Convolution(LinearOperator):
    """Convolution with a point-spread function, whose centre is at index ``psf.shape // 2``.

    Parameters
    ----------
    dims : int or tuple of int
        Shape of the input.
    psf : array_like
        It has one axis for each of ``axes``, and may have any size. It is used as it is, without normalising.
        With an axis for each of ``dims`` instead, it holds one PSF for each index of the other axes, or one for all.
    boundary : {"reflect", "periodic", "zero", "unknown"}, default "reflect"
        What lies beyond the input: its mirror image (``scipy.ndimage``'s "reflect"), its repetition, or zeros. With
        "unknown" the output has only the pixels that need none of it, as in ``scipy.signal.convolve(x, psf, "valid")``.
    axes, dtype, name, forceflat
        As for :class:`FirstDifference`.

    Attributes
    ----------
    psf, boundary, axes
        As given.

    Examples
    --------
    >>> import numpy as np, pyproximal_parallelsum as pps
    >>> (pps.Convolution(4, [1, 1, 1], boundary="unknown") @ np.array([1.0, 2.0, 4.0, 8.0])).round(9)
    array([ 7., 14.])
    """

    def __init__(
        self,
        dims: Dims,
        psf: ArrayLike,
        *,
        boundary: Boundary = "reflect",
        axes: Axes = None,
        dtype: DTypeLike = "float64",
        name: str | None = None,
        forceflat: bool | None = None,
    ) -> None:
        shape, self.boundary = check_dims(dims), check_choice(boundary, "boundary", get_args(Boundary))
        self.axes, self.psf = check_axes(axes, len(shape)), np.asarray(check_array(psf, "psf"))
        if self.psf.ndim not in (len(self.axes), len(shape)):
            raise ValueError(f"psf has {self.psf.ndim} axes, but the convolution is along {len(self.axes)}")
        psfs, output = with_every_axis(self.psf, self.axes, len(shape)), list(shape)
        for axis, length in enumerate(psfs.shape):
            if axis in self.axes:
                output[axis] -= (length - 1) * (boundary == "unknown")
            elif length not in (1, shape[axis]):
                raise ValueError(f"psf holds {length} PSFs along axis {axis}, where the image has {shape[axis]}")
        warn_if_psf_is_odd(
            psfs.sum(tuple(set(range(len(shape))) - set(self.axes))) if self.psf.ndim > len(self.axes) else self.psf
        )
        if min(output) < 1:
            raise ValueError(f"psf has shape {self.psf.shape}, which leaves nothing of {shape} with boundary='unknown'")
        dtype = np.result_type(dtype, np.complex64) if np.iscomplexobj(self.psf) else np.dtype(dtype)
        super().__init__(dtype=dtype, dims=shape, dimsd=tuple(output), forceflat=forceflat, name=name)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_grid"}

    @cached_property
    def _grid(self) -> PeriodicGrid:
        return PeriodicGrid(self.dims, self.psf, self.axes, self.boundary)

    def as_periodic_grid(self) -> PeriodicGrid | None:
        """The operator as a part of a circular convolution, for solvers. ``None`` if the PSF is complex."""
        return None if np.iscomplexobj(self.psf) else self._grid

    as_torus = as_periodic_grid  # its name in release f2b43a2

    @property
    def has_no_negatives(self) -> bool:
        """Whether no entry of the matrix is negative, for solvers."""
        return not np.iscomplexobj(self.psf) and bool(self.psf.min() >= 0)

    def _matvec(self, x: Vector) -> Vector:
        return on_host(self._grid.convolve, x)

    def _rmatvec(self, x: Vector) -> Vector:
        return on_host(self._grid.correlate, x)
