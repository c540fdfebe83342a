"""The tuned rules and safeguards, each with the way to switch it off and a case of the corpus that then suffers."""

from collections import defaultdict
from math import inf
from typing import NamedTuple
from unittest import mock

from pyproximal_parallelsum.driver._accuracy import Calibration
from pyproximal_parallelsum.models.estimation import _stein
from pyproximal_parallelsum.restoration.schemes._inverse import InverseScheme
from pyproximal_parallelsum.splitting._steps import nudged

SCHEMES, ESTIMATION = "restoration.schemes.", "models.estimation."


class Rule(NamedTuple):
    attribute: str
    off: object
    case: str


FOR_ACCURACY = {
    "settled duals": Rule("driver._accuracy._SETTLED", inf, "small-148"),
    "primal residual": Rule("driver._accuracy._ERROR_PER_PRIMAL", 0, "losses-48"),
    "dual residual": Rule("driver._accuracy._ERROR_PER_DUAL", 0, "masks-6"),
    "dual margin on few unknowns": Rule("driver._accuracy._FEW", 0, "matrices-10"),
    "margin on few unknowns": Rule("driver._accuracy._MANY", 0, "small-44"),
    "fastest rate": Rule(
        SCHEMES + "_fourier.FourierScheme.calibration", Calibration(6, 0.12, fastest_rate=0), "deblurring-4"
    ),
    "dual residual of y": Rule(SCHEMES + "_fused_steps._SPLIT_SHARE", 0, "coils-18"),
    "drifting pixels": Rule(SCHEMES + "_direct_fused._STEADY", 0, "losses-32"),
    "margin for large weights": Rule(SCHEMES + "_direct._LARGE_WEIGHT", inf, "small-196"),
    "margin for a cheap second term": Rule(SCHEMES + "_direct._CHEAP_RATIO", 0, "small-187"),
    "range of the result": Rule(SCHEMES + "_direct._LEAST_RANGE", 1, "small-44"),
    "margin of each model": Rule(SCHEMES + "_direct_fused._SAFETY", defaultdict(lambda: 1), "small-43"),
    "margin for faint TGV": Rule(SCHEMES + "_direct_fused._FAINT", 0, "small-43"),
    "margin of spectral IC": Rule(SCHEMES + "_direct_spectral._IC_SAFETY", 1, "losses-37"),
    "margin of IC behind an operator": Rule(
        SCHEMES + "_dual_spectral.DualSpectral.calibration", Calibration(4, 0.12, 0.25), "masks-37"
    ),
    "every pixel watched": Rule(SCHEMES + "_direct.DirectScheme._watches_every_pixel", False, "hot_spots-0"),
    "outliers brought near": Rule("restoration._rescaled._EXACTLY_FAR", inf, "outliers-6"),
    "start from the data": Rule(SCHEMES + "_fourier.FourierScheme._rough", InverseScheme._rough, "deblurring-17"),
}
FOR_SPEED = {
    "level objective": Rule("driver._accuracy._PATIENCE", inf, "extreme_inverse-17"),
    "data that determine x": Rule(SCHEMES + "_inverse.InverseScheme.determines_x", lambda self: False, "matrices-7"),
    "bound for a faint weight": Rule("restoration._rescaled.Rescaled.reach", inf, "outliers-10"),
    "least gradient of a loss": Rule(SCHEMES + "_direct._LEAST_GRADIENT", 0, "extreme_losses-11"),
    "gradient of counts": Rule(SCHEMES + "_direct._COUNTS_GRADIENT", 1e-3, "losses-91"),
    "single precision's span": Rule("restoration._precision.REVOCABLE_SPAN", inf, "matrices-0"),
    "single precision's weakest weight": Rule("restoration._precision._WEAKEST", 0, "extreme_inverse-13"),
    "smaller share of the dual residual": Rule(
        SCHEMES + "_inverse.InverseScheme.calibration", Calibration(4, 0.12, 0.25, 1.2, 1.0), "large_masks-3"
    ),
    "double precision if flat": Rule(SCHEMES + "_inverse._SINGLE_FLATNESS", inf, "extreme_inverse-3"),
    "double precision if slow": Rule(SCHEMES + "_inverse._SINGLE_PATIENCE", inf, "near_rounding-1"),
    "spectral for large weights": Rule("restoration._choice._FAR", inf, "small-26"),
    "start beside outliers": Rule("restoration._choice.start_beside_outliers", lambda rescaled: None, "losses-27"),
    "splits that start at outliers": Rule(
        "restoration._rescaled.Rescaled.outliers", lambda self: 0 * self.field(), "outliers-3"
    ),
    "unit of a flat ground": Rule("restoration._rescaled._FLAT", 0, "flat_ground-7"),
    "schedule of TV": Rule(SCHEMES + "_direct_fused._TV_SCALE", 4, "small-48"),
    "first step of y": Rule(SCHEMES + "_direct_fused._GAMMA_PER_RATIO", 0, "small-86"),
    "least step of y": Rule(SCHEMES + "_fused_steps._LEAST_GAMMA", 0, "coils-18"),
    "load of q": Rule(SCHEMES + "_fused_steps._LOADS", (0.7, 0.7, 0.7), "small-46"),
    "least primal step": Rule(SCHEMES + "_direct_fused.LEAST_STEP", 0, "losses-10"),
    "relaxation of balanced steps": Rule(SCHEMES + "_direct_fused._BALANCED_RELAXATION", 1.95, "losses-0"),
    "growing corrections": Rule("splitting._steps.Nudge.__call__", staticmethod(nudged), "losses-104"),
    "penalties steadied by sizes": Rule(SCHEMES + "_spectral_penalties._STEADYING", 0, "small-29"),
    "factors on the sizes": Rule(SCHEMES + "_spectral_penalties._SIZE_FACTORS", defaultdict(lambda: 1), "small-29"),
    "resolvable penalty": Rule(SCHEMES + "_spectral_penalties._ROUNDING_SHARE", inf, "losses-21"),
    "penalty of the bounds": Rule(
        SCHEMES + "_spectral_penalties.SpectralPenalties._follow_bounds", lambda self: None, "small-53"
    ),
    "least step behind an operator": Rule(SCHEMES + "_dual_fused.LEAST_STEP", 0, "masks-11"),
    "bias of random steps": Rule(SCHEMES + "_subsets.Subsets._dual_bias", 1, "tomography-1"),
    "exact prox of sampled data": Rule("restoration._forward.Forward.frame_bound", None, "large_masks-5"),
    "more inner iterations": Rule(SCHEMES + "_fourier._PATIENCE", 10**9, "extreme_inverse-15"),
    "rho follows the moves": Rule(SCHEMES + "_blur._RHO_FOLLOWS", inf, "deblurring-17"),
    "larger theta for a sharp PSF": Rule(SCHEMES + "_fourier._SHARP_THETA", 1, "deblurring-37"),
    "theta rises only if needed": Rule(SCHEMES + "_fourier._LAGGING", 0, "deblurring-21"),
    "theta follows the moves": Rule(SCHEMES + "_fourier._THETA_FOLLOWS", inf, "deblurring-10"),
    "theta falls at once": Rule(SCHEMES + "_fourier._THETA_FALLS", 0, "deblurring-25"),
    "largest theta": Rule(SCHEMES + "_fourier._LONGEST_WAVE", 1e-99, "extreme_inverse-16"),
    "restarts": Rule("splitting._balance._CIRCLING", 0, "hidden_column-10"),
    "highest scale": Rule("splitting._balance._HIGHEST", inf, "hidden_column-8"),
    "lowest scale": Rule("splitting._balance._LOWEST", 0, "composite-40"),
    "first iterations left out": Rule("splitting._balance._SETTLED", 0, "composite-48"),
    "fading of the lowest scale": Rule("splitting._balance._FADES", inf, "composite-1"),
    "caution of splits": Rule("splitting._balance._SPLIT_CAUTION", 1, "parallel_sums-3"),
    "overshoot undone": Rule("splitting._balance._RISE", inf, "parallel_sums-4"),
    "shares of the duals": Rule("splitting._balance._LEAST_SHARE", 1e9, "composite-48"),
    "better units": Rule("optimization.parallel_sum._fbf.has_ordinary_units", lambda c, scale: True, "parallel_sums-1"),
    "damping": Rule("splitting._first_scale._DAMPING", inf, "hidden_column-9"),
    "first step beside smooth terms": Rule("splitting._first_scale._BEYOND_GRADIENT", 1, "composite-49"),
    "probes of the proxes": Rule("splitting._first_scale._MOST_PROBES", 0, "composite-51"),
    "nearly even steps left even": Rule("splitting._equilibration._EVEN", 1.0, "composite-50"),
    "steps for each element": Rule("splitting._equilibration._EVEN", inf, "composite-20"),
}
FOR_WEIGHTS = {
    "wide probe": Rule(ESTIMATION + "_stein._WIDE_PROBE", 0.05, "other_noises-15"),
    "longer trials without curvature": Rule(ESTIMATION + "_stein._WITHOUT_CURVATURE", 1, "other_noises-34"),
    "weights for impulses": Rule(ESTIMATION + "_stein._FOR_IMPULSES", _stein._FOR_NOISE, "other_noises-3"),
    "weights for video": Rule(ESTIMATION + "_stein._FOR_VIDEO", _stein._FOR_NOISE, "other_noises-20"),
    "few photons": Rule(ESTIMATION + "_sample._FEW_COUNTS", 0, "other_noises-48"),
    "contrast of an impulse": Rule(ESTIMATION + "_impulses._CONTRAST", 0, "other_noises-25"),
    "least impulse": Rule(ESTIMATION + "_impulses._LEAST_JUMP", 0, "other_noises-56"),
    "salt and pepper": Rule(ESTIMATION + "_impulses._AT_THE_ENDS", inf, "other_noises-78"),
    "constant areas": Rule(ESTIMATION + "_noise._CONSTANT_RUN", inf, "noise_kinds-11"),
    "coarse scales": Rule(ESTIMATION + "_noise._BINNINGS", (1,), "noise_kinds-1"),
    "noise that follows the brightness": Rule(ESTIMATION + "_noise_level._RANGES", 1, "instruments-1"),
    "ranges by value": Rule(ESTIMATION + "_noise_level._BY_VALUE", 0, "instruments-7"),
    "nearly constant noise": Rule(ESTIMATION + "_noise_level._CONSTANT_LEVEL", 1, "instruments-4"),
    "peaks are texture": Rule(ESTIMATION + "_noise_level._ENDS", 1e9, "noise_kinds-17"),
    "ranges of another shape": Rule(ESTIMATION + "_noise_level._STRICTNESS", 0, "nearly_clean-14"),
    "flattest blocks": Rule(ESTIMATION + "_noise_spectrum.FLATTEST", 0.9, "nearly_clean-4"),
    "white noise": Rule(ESTIMATION + "_noise_spectrum._WHITE_RISE", (-inf, -inf), "instruments-4"),
    "texture in the finest band": Rule(ESTIMATION + "_noise_spectrum._TEXTURE_IN_THE_FINEST", 0, "nearly_clean-9"),
    "noise levels off": Rule(ESTIMATION + "_noise_spectrum._LEVELLING", 1.5, "instruments-12"),
    "uneven noise": Rule(ESTIMATION + "_noise_spectrum._MOST_RAISED", 0, "instruments-15"),
    "margin where there is no picture": Rule(ESTIMATION + "_noise_spectrum._MARGIN", 0, "noise_kinds-10"),
    "evidence for noise": Rule(ESTIMATION + "_noise_spectrum.belief", lambda profiles: 1.0, "nearly_clean-9"),
    "oscillations": Rule(ESTIMATION + "_noise_spectrum.BEYOND_DOUBT", inf, "nearly_clean-2"),
    "quietest pixels": Rule(ESTIMATION + "_ceilings.BEYOND_DOUBT", inf, "nearly_clean-13"),
    "large samples not held out": Rule(ESTIMATION + "_held_out._LARGEST_HELD", inf, "spectra-0"),
    "blocks held out": Rule(ESTIMATION + "_held_out._LARGEST_SIDE", 1, "wrong_models-1"),
    "beyond the best prediction": Rule(ESTIMATION + "_cross_validation._BEYOND_PREDICTION", 0, "wrong_models-1"),
    "negative light": Rule(
        ESTIMATION + "_cross_validation.darkest_possible", lambda problem, term: -inf, "measurements-11"
    ),
}
RULES = FOR_ACCURACY | FOR_SPEED | FOR_WEIGHTS


def switched_off(name):
    return mock.patch(f"pyproximal_parallelsum.{RULES[name].attribute}", RULES[name].off)
