"""A denoising problem, checked and rescaled so that the engines see data of range 1 whatever its units."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..operators._checks import as_numbers, working_dtype
from ..operators._memory import check_memory
from ..operators._vectors import is_distributed
from ._accuracy import sample
from ._channels import Channels
from ._penalty import Penalty, check_bounds, check_model, check_weights

MISSING_PIXELS = "; for missing pixels use reconstruct with a mask, such as pylops.Restriction"
_HUGE = 1e15  # no variable comes near this for data of range 1, so a weight or bound beyond it changes nothing
_FEWEST_FIELDS = 5


class Image:
    """A user's array, which is never copied whole, with its range."""

    def __init__(self, image: Any, channel_axis: Any, name: str = "image") -> None:
        if is_distributed(image):
            raise TypeError(f"{name} is distributed: use SimplifiedPDFB with the distributed difference operators")
        self.values = values = np.asarray(as_numbers(image, name, MISSING_PIXELS))
        self.dtype = working_dtype(values.dtype)
        self.channels = Channels(values.shape, channel_axis, values.dtype.kind == "c", name)
        self.size = self.channels.count * math.prod(self.channels.dims)
        self._name = name

    def check_memory(self, fields: float, itemsize: int) -> None:
        """``fields`` counts an engine's arrays; the result comes on top."""
        needed = fields * self.size * itemsize + self.values.size * self.dtype.itemsize
        check_memory(needed, f"denoising an array of shape {self.values.shape}")

    @cached_property
    def extremes(self) -> tuple[float, float]:
        self.check_memory(_FEWEST_FIELDS, 4)
        ends = [float(end) for part in self.channels.parts(self.values) for end in (part.min(), part.max())]
        if not math.isfinite(sum(map(abs, ends))):
            raise ValueError(f"{self._name} is not finite: it holds NaN or infinity{MISSING_PIXELS}")
        return min(ends), max(ends)


class Denoising:
    """``|x - image|^2 / 2`` plus a penalty, within bounds. ``penalty`` and ``bounds`` are in the engines' units."""

    def __init__(self, image: Image, weight: Any, model: str, isotropic: bool, bounds: Any) -> None:
        self.image, self.channels = image, image.channels
        self.user_weights, self.user_bounds = check_weights(weight, check_model(model)), check_bounds(bounds)
        self.channels.check_complex(isotropic, self.user_bounds, "image")
        low, high = image.extremes
        self.centre, self.unit = low / 2 + high / 2, high - low or 1.0
        alpha1, alpha2 = (min(alpha / self.unit, _HUGE) for alpha in self.user_weights)
        model = "mic" if model == "tgv" and len(self.channels.dims) == 1 else model  # on a line they are the same
        self.penalty = Penalty(model, (alpha1, alpha2), bool(isotropic), self.channels.count, self.channels.dims)
        lower, upper = ((bound - self.centre) / self.unit for bound in self.user_bounds)
        self.bounds = -math.inf if lower < -_HUGE else lower, math.inf if upper > _HUGE else upper
        self.is_bounded = self.user_bounds != (-math.inf, math.inf)
        self.is_trivial = self.penalty.is_zero or low == high or lower == upper

    @cached_property
    def slope(self) -> float:
        """The RMS difference between neighbours, from a sample and in the engines' units. It is never zero."""
        squares, ndim = [], len(self.channels.dims)
        for part in self.channels.parts(self.image.values):
            for axis in (axis for axis in range(1, 1 + ndim) if part.shape[axis] > 1):
                ends = ((slice(None),) * axis + (end,) for end in (slice(1, None), slice(-1)))
                ahead, behind = (sample(part[index], ndim, 1 << 12) for index in ends)
                squares.append(np.square(np.subtract(ahead, behind, dtype=float) / self.unit).mean())
        return math.sqrt(sum(squares) / max(len(squares), 1)) or 1e-3

    def load(self, *fields: NDArray, array: NDArray | None = None) -> NDArray:
        """Write the image, or an array like it, to each of an engine's fields, and return the first."""
        source = self.image.values if array is None else array
        for pairs in zip(*(self.channels.slabs(source, field) for field in fields), strict=True):
            slab = np.subtract(pairs[0][0], self.centre, dtype=float)
            slab /= self.unit
            for _, ours in pairs:
                ours[...] = slab
        return fields[0]

    def rescaled(self, array: NDArray | None = None) -> NDArray:
        return self.load(np.empty((self.channels.count, *self.channels.dims)), array=array)

    def restore(self, channels: NDArray | None) -> NDArray:
        """An engine's solution in the user's arrangement and units; with ``None``, the image within the bounds."""
        if channels is None:
            result = np.array(self.image.values, self.image.dtype, order="C")
        else:
            result = np.empty(self.channels.shape, self.image.dtype)
            for theirs, ours in self.channels.slabs(result, channels):
                np.add(np.multiply(ours, self.unit, dtype=float), self.centre, out=theirs, casting="same_kind")
        return result.clip(*self.user_bounds, out=result) if self.is_bounded else result
