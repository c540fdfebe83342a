"""Primal-dual splitting solvers for pyproximal and PyLops: parallel sums, three functions, monotone inclusions."""

import sys

from . import optimization
from ._functions import (
    DFBS,
    FB_BH,
    FBF_BH,
    FBFS,
    FBHF,
    FRBS,
    PD3O,
    PDFP,
    RFBS,
    SPDHG,
    CondatVu,
    DavisYin,
    FusedPrimalDual,
    InexactForwardBackward,
    InexactThreeOperator,
    PrimalDualRFBS,
    RelaxedFB,
    SimplifiedPDFB,
    SpectralADMM,
    deconvolve,
    denoise,
    fused_lasso,
    reconstruct,
    solve,
)
from ._paths import keep_old_paths, publish
from .arrays._threads import get_num_threads, set_num_threads
from .driver._diagnostics import ConvergenceWarning, DivergenceError, StepSizeWarning
from .models._center import find_center
from .models._compiled import compiled
from .models._fbp import fbp
from .models._metrics import nmsd, snr
from .models._result import Result
from .models.large._deconvolve_blocks import deconvolve_blocks
from .models.large._denoise_blocks import denoise_blocks
from .operators._convolution import Convolution
from .operators._differences import BackwardDifference, FirstDifference, SecondDifference, SymmetrizedGradient
from .operators._distributed import MPIBackwardDifference, MPIFirstDifference, MPISecondDifference
from .operators._imaging import Downsample, GaussianBlur
from .operators._projector import Projector
from .optimization.monotone._fbfs import FBFSSolver
from .optimization.monotone._frbs import FRBSSolver
from .optimization.monotone._primal_dual_rfbs import PrimalDualRFBSSolver
from .optimization.monotone._rfbs import RFBSSolver
from .optimization.parallel_sum._fb_bh import FB_BHSolver, RelaxedFBSolver
from .optimization.parallel_sum._fbf import FBF_BHSolver, FBHFSolver
from .optimization.parallel_sum._simplified_pdfb import SimplifiedPDFBSolver
from .optimization.parallel_sum._state import ParallelSumState
from .optimization.three_function._condat_vu import CondatVuSolver
from .optimization.three_function._davis_yin import DavisYinSolver
from .optimization.three_function._dfbs import DFBSSolver
from .optimization.three_function._inexact import InexactForwardBackwardSolver, InexactThreeOperatorSolver
from .optimization.three_function._pd3o import PD3OSolver
from .optimization.three_function._pdfp import PDFPSolver
from .optimization.three_function._spdhg import SPDHGSolver
from .proximal._fused_lasso import FusedLasso
from .proximal._locally_low_rank import LocallyLowRank
from .proximal._poisson import Poisson
from .proximal._variation import TGV, InfConvTV, TotalVariation
from .restoration._denoisers import FusedPrimalDualSolver, SpectralADMMSolver
from .splitting._term import ParallelSum

__version__ = "0.2.0"

__all__ = [
    "BackwardDifference",
    "CondatVu",
    "CondatVuSolver",
    "ConvergenceWarning",
    "Convolution",
    "DFBS",
    "DFBSSolver",
    "DavisYin",
    "DavisYinSolver",
    "DivergenceError",
    "Downsample",
    "FBFS",
    "FBFSSolver",
    "FBF_BH",
    "FBF_BHSolver",
    "FBHF",
    "FBHFSolver",
    "FB_BH",
    "FB_BHSolver",
    "FRBS",
    "FRBSSolver",
    "FirstDifference",
    "FusedLasso",
    "FusedPrimalDual",
    "FusedPrimalDualSolver",
    "GaussianBlur",
    "InexactForwardBackward",
    "InexactForwardBackwardSolver",
    "InexactThreeOperator",
    "InexactThreeOperatorSolver",
    "InfConvTV",
    "LocallyLowRank",
    "MPIBackwardDifference",
    "MPIFirstDifference",
    "MPISecondDifference",
    "PD3O",
    "PD3OSolver",
    "PDFP",
    "PDFPSolver",
    "ParallelSum",
    "ParallelSumState",
    "Poisson",
    "PrimalDualRFBS",
    "PrimalDualRFBSSolver",
    "Projector",
    "RFBS",
    "RFBSSolver",
    "RelaxedFB",
    "RelaxedFBSolver",
    "Result",
    "SPDHG",
    "SPDHGSolver",
    "SecondDifference",
    "SimplifiedPDFB",
    "SimplifiedPDFBSolver",
    "SpectralADMM",
    "SpectralADMMSolver",
    "StepSizeWarning",
    "SymmetrizedGradient",
    "TGV",
    "TotalVariation",
    "compiled",
    "deconvolve",
    "deconvolve_blocks",
    "denoise",
    "denoise_blocks",
    "fbp",
    "find_center",
    "fused_lasso",
    "get_num_threads",
    "nmsd",
    "reconstruct",
    "set_num_threads",
    "snr",
    "solve",
]

publish(sys.modules[__name__])
publish(optimization)
keep_old_paths(sys.modules[__name__], optimization)
