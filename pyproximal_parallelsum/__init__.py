"""Primal-dual splitting solvers for pyproximal and PyLops: parallel sums, three functions, monotone inclusions."""

from .models._denoise import denoise
from .models._fused_lasso import fused_lasso
from .models._metrics import nmsd, snr
from .models._reconstruct import reconstruct
from .models._result import Result
from .operators._differences import BackwardDifference, FirstDifference, SecondDifference, SymmetrizedGradient
from .operators._distributed import MPIBackwardDifference, MPIFirstDifference, MPISecondDifference
from .operators._imaging import Downsample, GaussianBlur
from .operators._projector import Projector
from .operators._threads import get_num_threads, set_num_threads
from .optimization._condat_vu import CondatVu, CondatVuSolver
from .optimization._davis_yin import DavisYin, DavisYinSolver
from .optimization._dfbs import DFBS, DFBSSolver
from .optimization._diagnostics import ConvergenceWarning, DivergenceError, StepSizeWarning
from .optimization._fb_bh import FB_BH, FB_BHSolver, RelaxedFB, RelaxedFBSolver
from .optimization._fbf import FBF_BH, FBHF, FBF_BHSolver, FBHFSolver
from .optimization._fbfs import FBFS, FBFSSolver
from .optimization._frbs import FRBS, FRBSSolver
from .optimization._fused_denoiser import FusedPrimalDual, FusedPrimalDualSolver
from .optimization._inexact import (
    InexactForwardBackward,
    InexactForwardBackwardSolver,
    InexactThreeOperator,
    InexactThreeOperatorSolver,
)
from .optimization._pd3o import PD3O, PD3OSolver
from .optimization._pdfp import PDFP, PDFPSolver
from .optimization._primal_dual_rfbs import PrimalDualRFBS, PrimalDualRFBSSolver
from .optimization._problem import ParallelSum
from .optimization._rfbs import RFBS, RFBSSolver
from .optimization._simplified_pdfb import SimplifiedPDFB, SimplifiedPDFBSolver
from .optimization._spectral_admm import SpectralADMM, SpectralADMMSolver
from .optimization._state import ParallelSumState
from .proximal._fused_lasso import FusedLasso
from .proximal._variation import TGV, InfConvTV, TotalVariation

__version__ = "0.1.0"

__all__ = [
    "BackwardDifference",
    "CondatVu",
    "CondatVuSolver",
    "ConvergenceWarning",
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
    "MPIBackwardDifference",
    "MPIFirstDifference",
    "MPISecondDifference",
    "PD3O",
    "PD3OSolver",
    "PDFP",
    "PDFPSolver",
    "ParallelSum",
    "ParallelSumState",
    "PrimalDualRFBS",
    "PrimalDualRFBSSolver",
    "Projector",
    "RFBS",
    "RFBSSolver",
    "RelaxedFB",
    "RelaxedFBSolver",
    "Result",
    "SecondDifference",
    "SimplifiedPDFB",
    "SimplifiedPDFBSolver",
    "SpectralADMM",
    "SpectralADMMSolver",
    "StepSizeWarning",
    "SymmetrizedGradient",
    "TGV",
    "TotalVariation",
    "denoise",
    "fused_lasso",
    "get_num_threads",
    "nmsd",
    "reconstruct",
    "set_num_threads",
    "snr",
]
