"""Shrinking singular values through the eigenvectors of the smaller Gram matrix."""

import numpy as np

# The error of the result is the rounding of the Gram matrix over the threshold. Above this share of the largest
# singular value, single precision keeps it under 2e-5 of that value.
_SINGLE_THRESHOLD = 3e-3


def gram_precision(dtype: np.dtype, relative_threshold: float) -> np.dtype:
    """For a matrix of this real type."""
    return np.dtype(np.float32 if dtype == np.float32 and relative_threshold > _SINGLE_THRESHOLD else float)
