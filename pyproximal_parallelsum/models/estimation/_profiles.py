"""Variances in bands of about half an octave, from chosen blocks of an image and of its binned copies."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ._blocks import Blocks

FLATTEST, MIDDLING = 0.1, 0.5  # shares of the blocks: one that holds little but noise, and one to compare it with
_MOST_ALIKE = 0.15, 0.7  # likewise, for the luminance and for the colour differences, which hold less of the picture
FINE, KNEE = 5, 3  # the bands that are read without binning, and the one where correlated noise stands out most


class _Reading:
    """The squared coefficients of one channel in the blocks of one scale, and two rankings of those blocks."""

    def __init__(self, blocks: Blocks, squares: NDArray) -> None:
        self.blocks, self.squares = blocks, squares

    @cached_property
    def _energies_and_flattest(self) -> tuple[NDArray, NDArray]:
        energies = self.blocks.band_energies(self.squares)
        return energies, self.blocks.flattest(self.squares, energies, FLATTEST)

    @cached_property
    def by_energy(self) -> NDArray:
        return self.blocks.by_energy(*self._energies_and_flattest)

    @cached_property
    def by_shape(self) -> NDArray:
        return self.blocks.by_shape(*self._energies_and_flattest)


class Profiles:
    """A profile has a row for each opponent channel, the luminance first, and a log-variance for each band.

    ``squares`` holds each scale's squared coefficients. They are relative to a level, whose mean square is
    ``variance`` in units of the image's range. ``luminance`` is that of the tiles.
    """

    def __init__(self, pyramid: list[Blocks], squares: list[NDArray], variance: float, luminance: NDArray) -> None:
        self._scales = [[_Reading(blocks, own) for own in each] for blocks, each in zip(pyramid, squares, strict=True)]
        self.count, self.variance, self._luminance = pyramid[0].count, variance, luminance
        self.wavelengths = self._joined([-blocks.by_band(np.log(blocks.radii)) for blocks in pyramid])

    @staticmethod
    def _joined(scales: list[NDArray]) -> NDArray:
        """Each binning adds the octave that the last one could not see."""
        return np.concatenate([bands[..., KNEE * bool(k) : FINE] for k, bands in enumerate(scales)], axis=-1)

    def _read(
        self, choose: Callable[[_Reading, _Reading], tuple[NDArray, float]], scales: int | None = None
    ) -> NDArray:
        """``choose`` gives a ranking and a share of it, from a channel's reading and that of the luminance."""

        def bands(own: _Reading, luminance: _Reading) -> NDArray:
            return own.blocks.by_band(own.blocks.variances(own.squares, *choose(own, luminance)))

        return self._joined([np.log([bands(own, scale[0]) for own in scale]) for scale in self._scales[:scales]])

    def flattest(self, share: float) -> NDArray:
        """The fine bands, in each channel's own flattest blocks."""
        return self._read(lambda own, _: (own.by_energy, share), 1)

    def where_luminance_is_flattest(self, share: float, scales: int | None = None) -> NDArray:
        return self._read(lambda _, luminance: (luminance.by_energy, share), scales)

    def alike(self) -> NDArray:
        """In the blocks whose luminance has the same shape of spectrum as in the flattest, however strong it is."""
        return self._read(lambda own, luminance: (luminance.by_shape, _MOST_ALIKE[own is not luminance]))

    @cached_property
    def flat(self) -> NDArray:
        return self.where_luminance_is_flattest(FLATTEST)

    @cached_property
    def middling(self) -> NDArray:
        return self.where_luminance_is_flattest(MIDDLING, 1)

    def skewness(self) -> float:
        """That of the luminance within the flatter half of the blocks."""
        fine = self._scales[0][0]
        flatter = np.argsort(fine.by_energy.mean(0))[: int(MIDDLING * fine.squares.shape[1])]
        return fine.blocks.skewness(self._luminance, flatter)
