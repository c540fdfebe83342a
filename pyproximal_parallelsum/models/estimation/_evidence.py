"""Whether the flattest blocks of an image hold correlated noise, or a part of the picture.

The main reason is that noise is as strong in one place as in another, and a picture is not. The stronger the supposed
noise, the more even it must be, since a mistake would then erase more. Three facts add to that. A texture's variance
grows steadily with the scale, while that of noise rises more steeply and then levels off. Noise is as often light as
dark. And a sensor makes noise in each colour apart, so what is only in the brightness is a texture.
"""

import math

import numpy as np
from scipy.special import expit

from ._blocks import EMPTY
from ._profiles import KNEE, Profiles

_BY_CHANCE = 3.3  # over the root of the number of blocks: the unevenness that so few may hide
# The log-odds of noise are a sum. Each measure has a factor, a neutral value, and a range within which it counts.
_EVIDENCE = {
    "unevenness": (-7.4, 0.28, (-np.inf, np.inf)),  # as a logarithm
    "strength": (-1.9, -7.0, (-np.inf, -3.1)),  # the log-variance at the knee, in units of the range
    "steepness": (1.8, 2.0, (0.0, 5.0)),  # its rise over the two bands up to the knee
    "levelling": (-13.0, 0.73, (0.0, 0.73)),  # and its rise over the next three
    "skewness": (-14.0, 0.1, (0.0, np.inf)),
    "colour": (1.0, -3.5, (-7.0, -3.6)),  # the log-variance of the colour differences, less that of the luminance
}


def unevenness(profiles: Profiles) -> float:
    """How far the log-variance in the flatter half of the blocks lies above that in the flattest."""
    gaps = profiles.middling[0, 1:] - profiles.flat[0, 1 : KNEE + 2]
    return float(np.maximum(gaps, 0).mean() + _BY_CHANCE / math.sqrt(profiles.count))


def belief(profiles: Profiles) -> float:
    """From 0 for a picture to 1 for noise."""
    flat, (luminance, *colours) = profiles.flat[0], np.exp(profiles.middling[:, KNEE + 1])
    measures = {
        "unevenness": math.log(unevenness(profiles)),
        "strength": flat[KNEE] + math.log(profiles.variance),
        "steepness": flat[KNEE] - flat[KNEE - 2],
        "levelling": flat[KNEE + 3] - flat[KNEE] if len(flat) > KNEE + 3 else np.inf,
        "skewness": abs(profiles.skewness()),
    }
    if len(colours) == 2 and np.mean(colours) > EMPTY**2 * luminance:  # and not a grey picture in three channels
        measures["colour"] = math.log(np.mean(colours) / luminance)
    odds = 0.0
    for name, value in measures.items():
        factor, neutral, limits = _EVIDENCE[name]
        odds += factor * (np.clip(value, *limits) - neutral)
    return float(expit(odds))
