"""Notice an image that was enlarged by repeating its pixels. Its noise is that of the smaller image, repeated."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_FACTORS = 1.3, 6.5  # of the enlargement. With more, the squares are the picture.


class Repeats:
    """For tiles of shape ``(channels, tiles, *dims)``: which pixel of the smaller image each one shows."""

    def __init__(self, tiles: NDArray) -> None:
        grid, lines = range(2, tiles.ndim), []
        for axis in grid:
            is_new = np.diff(tiles, axis=axis, prepend=np.nan).any((0, *(other for other in grid if other != axis)))
            numbers, factor = is_new.cumsum(1) - 1, np.median(1 / is_new.mean(1))
            is_even = np.median([np.bincount(along).max() for along in numbers]) < factor + 2  # and no padding
            is_enlarged = _FACTORS[0] < factor < _FACTORS[1] and is_even
            lines.append(numbers if is_enlarged else np.broadcast_to(np.arange(is_new.shape[1]), is_new.shape))
        self._shape = (len(tiles), tiles.shape[1], *(int(along.max()) + 1 for along in lines))
        # Along a single axis, a signal in steps looks the same.
        self.are_found = np.count_nonzero(np.less(self._shape, tiles.shape)) > 1
        spread = (np.expand_dims(along, tuple(k - 1 for k in grid if k != axis)) for axis, along in enumerate(lines, 2))
        self._index: Any = (slice(None), np.arange(tiles.shape[1]).reshape(-1, *(1,) * len(grid)), *spread)

    def reduced(self, tiles: NDArray) -> NDArray:
        """Tiles that have fewer pixels of the smaller image than others end in zeros."""
        small = np.zeros(self._shape, tiles.dtype)
        small[self._index] = tiles
        return small

    def enlarged(self, small: NDArray) -> NDArray:
        return small[self._index]
