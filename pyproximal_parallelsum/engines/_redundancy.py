"""The weight of each ray in filtered back-projection: those of all the rays along one line must sum to one."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._beam import Beam

# A gap between views is the end of the scan if it is this wide, and so many times as wide as the next.
_END, _TIMES = math.radians(10), 3
_TOO_WIDE = math.radians(45)  # a gap that no image survives
_BRIDGED = math.radians(20)  # the widest gap that an offset detector may have without a warning
# A detector counts as offset if it is so many times as long on one side of the axis. It also does if it is slightly
# longer, and the part that only that side sees holds this share of the data, which spoils more than a gap does.
_OFFSET, _SLIGHTLY_OFFSET, _ONE_SIDED = 2, 1.2, 0.01
_SLACK = math.radians(2)  # by which a scan may fall short without a warning


class Redundancy(NamedTuple):
    weights: NDArray  # of each view and column, with the view's share of the angles in radians
    doubt: str  # why the angles cannot give an image
    added: NDArray  # the angles of views that are to be interpolated; their weights come last


class _Circle(NamedTuple):
    """Angles on a circle, counted from the end of their widest gap."""

    angles: NDArray
    widths: NDArray  # the part of the circle that is nearest to each. An end of an open scan has its inner half twice.
    gap: float
    is_open: bool


def _on_circle(angles: NDArray, period: float) -> _Circle:
    places, inverse, counts = np.unique((angles % period).round(9) % round(period, 9), False, True, True)
    gaps = np.diff(places, append=places[0] + period)
    last, (second, widest) = int(gaps.argmax()), np.sort(np.r_[0, gaps])[-2:]
    after, before, first = gaps.copy(), np.roll(gaps, 1), (last + 1) % len(gaps)
    if is_open := bool(len(gaps) > 1 and widest > max(_END, _TIMES * second)):
        after[last], before[first] = before[last], after[first]
    turned = (places - places[first]) % period + before[first] / 2
    return _Circle(turned[inverse], ((before + after) / 2 / counts)[inverse], float(widest), is_open)


def _rise(share: NDArray) -> NDArray:
    return np.sin(np.pi / 2 * share.clip(0, 1)) ** 2


def redundancy(beam: Beam, radius: float, profile: NDArray) -> Redundancy:
    """For an object of this radius. ``profile`` is the mean of the data in each column."""
    turn, places = _on_circle(beam.angles, 2 * np.pi), np.arange(beam.counts[1]) - beam.center[1]
    near, far = sorted((0.5 - places[0], places[-1] + 0.5))
    inward, gap = places * np.sign(places[0] + places[-1]), turn.gap if turn.is_open else 0.0
    is_one_sided = abs(profile[inward > near].sum()) > _ONE_SIDED * abs(profile).sum()
    needs_more = gap > _BRIDGED and far > near * (_SLIGHTLY_OFFSET if is_one_sided else _OFFSET)
    added = np.zeros(0)
    if is_one_sided and 0 < gap <= _TOO_WIDE:  # no opposite ray makes up for a missing one that only the far side sees
        count = math.ceil(gap * len(np.unique(turn.angles)) / (2 * np.pi))
        added = beam.angles[turn.angles.argmax()] + gap * np.arange(1, count) / count
        beam = replace(beam, angles=np.r_[beam.angles, added])
        turn = _on_circle(beam.angles, 2 * np.pi)
    if beam.source == math.inf and (turn.is_open or far - near < 2):
        turn, weights = _on_circle(beam.angles, np.pi), np.ones(len(places))
        missing = turn.gap - turn.widths.max() if turn.is_open else 0.0
    elif not turn.is_open:  # where an offset detector ends, the opposite rays take over (Wang, 2002)
        width = max(min(near, far - near), 1e-9)
        own, opposite = _rise((near + inward) / width), _rise((near - inward) / width)
        weights, missing = own / (own + opposite), 0.0
    else:  # Parker's (1982) weights, for the fan that the scan's length allows
        span, fan = turn.widths.sum(), beam.fan_angles
        spare, angles = (span - np.pi) / 2, turn.angles[:, None]
        rising, falling = (np.maximum(2 * (spare + sign * fan), 1e-9) for sign in (1, -1))
        weights = _rise(angles / rising) * _rise((span - angles) / falling)
        missing = 2 * (min(abs(fan).max(), math.asin(radius / beam.source)) - spare)
    doubt = ""
    if missing > _SLACK:
        doubt = f"the scan is {math.degrees(missing):.0f} degrees too short to see every line through the image"
    elif turn.gap > _TOO_WIDE and not turn.is_open:
        doubt = f"there are gaps of {math.degrees(turn.gap):.0f} degrees between the views"
    elif needs_more:
        doubt = "a detector that is offset so far needs a full turn"
    return Redundancy(turn.widths[:, None] * weights, doubt, added)
