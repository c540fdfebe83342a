"""The papers' Castle experiment. The image is not part of the project: point PPS_CASTLE at a folder that holds it."""

import os
from pathlib import Path

import numpy as np
from skimage.io import imread

FOLDER = Path(os.environ.get("PPS_CASTLE", Path(__file__).resolve().parents[2] / "shared" / "data"))
AVAILABLE = (FOLDER / "castle.png").exists()

# solver, model, weights, steps, the paper's iterations, the PSNR of a plain transcription
TABLE = [
    (
        "FB_BH",
        "ic",
        (7.7, 21.2),
        dict(theta1=0.3, gamma1=0.3, tau=0.3, sigma=0.3, theta2=0.15, gamma2=0.15, relax=1),
        753,
        30.5349,
    ),
    (
        "RelaxedFB",
        "ic",
        (7.7, 21.2),
        dict(theta1=0.3, gamma1=0.3, theta2=0.2, gamma2=0.1, tau=0.2, sigma=0.2, relax=1.8),
        601,
        30.5345,
    ),
    (
        "RelaxedFB",
        "mic",
        (7.6, 21.1),
        dict(theta1=0.3, gamma1=0.3, theta2=0.2, gamma2=0.2, tau=0.2, sigma=0.2, relax=1.8),
        398,
        30.5383,
    ),
    ("FBF_BH", "ic", (7.7, 21.2), dict(gamma=0.15), 888, 30.5303),
    ("FBF_BH", "mic", (7.6, 21.1), dict(gamma=0.26), 439, 30.5360),
    ("FBHF", "ic", (7.7, 21.2), dict(gamma=0.17), 837, 30.5309),
    ("FBHF", "mic", (7.6, 21.1), dict(gamma=0.32), 387, 30.5369),
    ("SimplifiedPDFB", "ic", (7.7, 20.7), dict(theta1=0.3, theta2=0.1, tau=0.1, gamma=0.1, relax=1.9), 581, 30.5360),
    ("SimplifiedPDFB", "mic", (7.7, 21.5), dict(theta1=0.1, theta2=0.5, tau=0.4, gamma=0.2, relax=1.69), 292, 30.5413),
]
# Chen et al.'s text says gamma2 = 0.2; the case it cites has 0.1.
FB_BH_MIC = dict(theta1=0.4, gamma1=0.3, theta2=0.2, gamma2=0.1, tau=0.2, sigma=0.3, relax=1)
MINIMISER_WEIGHTS = {"ic": (7.7, 21.2), "mic": (7.7, 21.5)}


def images():
    clean = imread(FOLDER / "castle.png").astype(float)
    return clean, clean + 15 * np.random.default_rng(0).standard_normal(clean.shape)


def minimiser(model):
    return np.load(FOLDER / "castle-minimisers.npz")[model].astype(float)
