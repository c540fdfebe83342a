"""Which data to hold out, so that the errors of their neighbours do not give them away."""

import math

import numpy as np
from numpy.typing import NDArray

from ...arrays._warnings import warn
from ...operators._projector import Projector
from ...restoration._forward import Forward
from ...restoration._loss import Loss
from ...restoration.schemes._blur import periodic_grid_of

_SHARE = 0.1
# Tuned on real camera shake, whose kernels are slightly wrong, and on simulated blurs: larger blocks gained nothing,
# and fewer of them made the choice erratic.
_LARGEST_SIDE, _FEWEST_BLOCKS = 6, 100
_LARGEST_HELD = 10.0  # median sizes: no larger sample of a transform is held out


def block_sides(term: Forward) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The shape of the data, and that of the blocks within which their errors may be alike.

    A wrong PSF or a camera's processing errs alike in neighbouring pixels, and a detector in all its views. A sharp
    PSF does not amplify such errors, and gaps of several pixels would call for far more smoothing than it needs.
    """
    Op, channels = term.Op.Op, term.channels
    if isinstance(Op, Projector):
        return Op.dimsd, (Op.dimsd[0], *(1,) * (len(Op.dimsd) - 1))
    if Op is None or not periodic_grid_of(term) or len(Op.dimsd) != len(channels.shape) or term.even_gain:
        return (term.Op.range.size,), (1,)
    pixels = math.prod(n for axis, n in enumerate(Op.dimsd) if axis != channels.axis)
    side = int(np.clip((_SHARE * pixels / _FEWEST_BLOCKS) ** (1 / len(channels.grid_axes)), 1, _LARGEST_SIDE))
    sides = [n if axis == channels.axis else 1 if axis == channels.batch else side for axis, n in enumerate(Op.dimsd)]
    return tuple(Op.dimsd), tuple(sides)


def warn_of_unmarked_gaps(term: Forward, loss: Loss) -> None:
    """A complex measurement is never exactly zero."""
    is_measured = loss.is_seen & term.sees_x
    zeros = np.count_nonzero(is_measured & (loss.best == 0))
    if np.iscomplexobj(loss.best) and _SHARE < (share := zeros / (np.count_nonzero(is_measured) or 1)) < 1:
        warn(
            f"{share:.0%} of the data are exactly 0, and are fitted as measurements: if those samples were not taken, "
            "pass data_weight=(data != 0)"
        )


def held_out(term: Forward, loss: Loss) -> NDArray:
    """The flat indices of a tenth of the data, block by block."""
    shape, sides = block_sides(term)
    counts = [math.ceil(n / side) for n, side in zip(shape, sides, strict=True)]
    numbers = np.arange(math.prod(counts)).reshape(counts)
    block = numbers[np.ix_(*(np.arange(n) // side for n, side in zip(shape, sides, strict=True)))].ravel()
    is_drawn = (np.random.default_rng(0).permutation(numbers.size) < _SHARE * numbers.size)[block]
    has_weight = np.broadcast_to(True if loss.weight is None else loss.weight > 0, block.shape)
    is_measured = has_weight & term.sees_x & ((loss.best != 0) | np.isrealobj(loss.best))
    for is_usable in (is_measured, has_weight):  # the second is for data that are nearly all zero
        is_held = is_drawn & is_usable
        if is_held.any() and not term.adds_up_pixels:  # a few samples of a transform hold most of the image
            is_held &= abs(loss.best) <= _LARGEST_HELD * np.median(abs(loss.best[is_usable]))
        if 0 < np.count_nonzero(is_held) < np.count_nonzero(is_usable):
            return np.flatnonzero(is_held)[np.argsort(block[is_held], kind="stable")]
    raise ValueError(f"{np.count_nonzero(has_weight)} data are too few to choose weights from: pass weight")
