"""
Low-rank plus TV super-resolution
=================================

Section 5.3 of Tang, Wu and Zhu (2017): undo a Gaussian blur and a 2 by 2 block average, with the nuclear norm and TV as
penalties. That is a smooth term and two proxes, one of them behind an operator. No step is given.

The picture is 96 by 80 pixels. ``--full`` takes 216 by 180, about the size of the paper's MR slice.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pyproximal
from skimage import color, data, metrics

import pyproximal_parallelsum as pps

parser = argparse.ArgumentParser(description="Low-rank plus TV super-resolution.")
parser.add_argument("--full", action="store_true", help="the paper's size")
portrait = 255 * color.rgb2gray(data.astronaut())
truth = portrait[10:226, 135:315] if parser.parse_args().full else portrait[20:212:2, 145:305:2]

Op = pps.Downsample(truth.shape, 2) @ pps.GaussianBlur(truth.shape, 1.0)
coarse = Op @ truth
start = np.kron(coarse, np.ones((2, 2)))
problem = pyproximal.Nuclear(truth.shape, 0.01), pyproximal.L21(2, 0.01), pps.FirstDifference(truth.shape), start

images = {"nearest neighbour": start}
for solver in (pps.CondatVu, pps.PDFP, pps.PD3O):
    images[solver.__name__] = solver(*problem, proxh=pyproximal.L2(Op=Op, b=coarse.ravel()), niter=1500)

figure, axes = plt.subplots(1, 5, figsize=(12, 3.2), layout="constrained")
for axis, (name, image) in zip(axes, ({"true": truth} | images).items(), strict=True):
    if image is not truth:
        ssim = metrics.structural_similarity(
            truth, image, data_range=255, gaussian_weights=True, use_sample_covariance=False
        )
        print(f"{name:18} NMSD {pps.nmsd(truth, image):.4f}  SNR {pps.snr(truth, image):.2f} dB  SSIM {ssim:.4f}")
    axis.imshow(image, cmap="gray", vmin=0, vmax=255)
    axis.set_title(name if image is truth else f"{name}: {pps.snr(truth, image):.1f} dB", fontsize=10)
    axis.set_axis_off()
figure.savefig("super_resolution.png", dpi=110)
