"""
Restoring an image file
=======================

``python restore_image.py photo.jpg`` removes the noise that the file already has.
:func:`~pyproximal_parallelsum.denoise` finds its strength and its grain, and from them the weights. The result goes to
``photo_restored.png``, in the file's bit depth, and a comparison to ``photo_before_after.png``. If the noise that it
prints is wrong, ``--noise 10`` states the standard deviation, in the values of the restored file. ``--strength 1.5``
smooths more.

It reads PNG, JPEG, TIFF and PNM, through ``image_files.py`` beside it, and keeps the file's geometry, orientation,
colour profile and transparency. A TIFF file says which of its axes are depth, time and channels. A palette becomes
RGB, and a CMYK JPEG file a TIFF file. What cannot be written back rightly is refused before the work starts. Without a
file, it restores a part of the Hubble Deep Field.
"""

import argparse
from pathlib import Path

import image_files
import matplotlib.pyplot as plt
import numpy as np
import skimage.data

import pyproximal_parallelsum as pps

# %%
# The restoration is one call. The mask hides pixels without data, and integers are kept within their type's range.


def restore(frames, strength, noise):
    """``frames`` is a masked array of shape (frames, planes, rows, columns, colours)."""
    is_integer = frames.dtype.kind in "iu"
    bounds = (np.iinfo(frames.dtype).min, np.iinfo(frames.dtype).max) if is_integer else None
    image = frames.astype(np.float32) if frames.itemsize <= 2 else frames
    image = image if frames.shape[1] > 1 else image[:, 0]
    result = pps.denoise(image, noise=noise, batch_axis=0, channel_axis=-1, bounds=bounds, full_output=True)
    weight = strength * np.array(result.weight)
    x = result.x if strength == 1 else pps.denoise(image, weight, batch_axis=0, channel_axis=-1, bounds=bounds)
    print(f"noise {result.noise:.3g}, weights ({weight[0]:.3g}, {weight[1]:.3g})")
    return (x.round() if is_integer else x).reshape(frames.shape)


# %%
# Colours share their edges, and so do the planes of a volume. Frames in time share only their weights. Each channel of
# a microscope, and each band beyond the colours, has its own noise and is restored alone.


def arranged(pixels, axes):
    """A view of shape (channels, frames..., planes, rows, columns, samples). Pages of no stated kind are planes."""
    depth = next((axes.rindex(letter) for letter in "ZIQ" if letter in axes), -1)
    named = [axes.rfind("C"), depth, axes.rindex("Y"), axes.rindex("X"), axes.rfind("S")]
    order = [named[0], *(axis for axis in range(len(axes)) if axis not in named), *named[1:]]
    present = pixels.transpose([axis for axis in order if axis >= 0])
    return np.expand_dims(present, [place for place, axis in enumerate(order) if axis < 0])


def restore_picture(picture, strength, noise):
    restored = picture.pixels.copy()
    for channel in arranged(restored, picture.axes):
        for group in picture.groups:
            old = channel[..., group]
            is_blank = ~np.isfinite(old) | (
                False if picture.blank is None else (old == picture.blank).all(-1)[..., None]
            )
            if not is_blank.all():
                frames = np.ma.masked_array(old, is_blank).reshape(-1, *old.shape[-4:])
                new = restore(frames, strength, noise).reshape(old.shape)
                new = np.minimum(new, channel[..., -1:]) if picture.is_premultiplied else new
                turns_blank = False if picture.blank is None else (new == picture.blank).all(-1)[..., None]
                channel[..., group] = np.where(is_blank | turns_blank, old, new)
    return restored


def compare(picture, restored, target):
    """The middle plane, whole and magnified."""
    planes = (arranged(pixels, picture.axes)[0][..., picture.groups[0]] for pixels in (picture.pixels, restored))
    before, after = (np.ma.masked_invalid(p[tuple(n // 2 for n in p.shape[:-3])].astype(float)) for p in planes)
    if before.shape[-1] == 4:  # inks, shown roughly
        top = max(before.max(), 1)
        before, after = ((top - inks[..., :3]) * (1 - inks[..., 3:] / top) for inks in (before, after))
    low, high = np.quantile(before.compressed() if before.count() else 0, [0.002, 0.97])
    middle = tuple(slice(max(n // 2 - 60, 0), n // 2 + 60) for n in before.shape[:2])
    figure, axes = plt.subplots(1, 4, figsize=(16, 4.4), layout="constrained")
    for column, (title, image) in zip(axes.reshape(2, 2).T, {"before": before, "after": after}.items(), strict=True):
        shown = ((image - low) / (high - low or 1)).clip(0, 1)
        for axis, part, name in zip(column, (shown, shown[middle]), (title, f"{title}, the middle"), strict=True):
            axis.imshow(part, cmap="gray", vmin=0, vmax=1)
            axis.set_title(name)
            axis.set_axis_off()
    figure.savefig(target, dpi=100)


parser = argparse.ArgumentParser(description="Remove the noise from an image file.")
parser.add_argument("image", nargs="?", type=Path, help="a PNG, JPEG, TIFF or PNM file")
parser.add_argument("--folder", type=Path, default=Path(), help="where to write; by default, the current folder")
parser.add_argument("--strength", type=float, default=1.0, help="a factor on the automatic weights")
parser.add_argument("--noise", type=float, help="the standard deviation of white noise; by default, it is measured")
arguments = parser.parse_args()
for option, value in (("--strength", arguments.strength), ("--noise", arguments.noise)):
    if value is not None and not 0 <= value < np.inf:
        parser.error(f"{option} must be a non-negative number, not {value}")
source = arguments.image or Path(skimage.data.data_dir, "hubble_deep_field.jpg")
try:
    picture = image_files.read(source)
    picture = picture if arguments.image else picture._replace(pixels=picture.pixels[230:550, 520:840])
    targets = [arguments.folder / f"{source.stem}{end}" for end in (f"_restored{picture.suffix}", "_before_after.png")]
    if any(target.exists() and target.samefile(source) for target in targets):
        raise ValueError("an output's name is a link to it: choose another --folder")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    restored = restore_picture(picture, arguments.strength, arguments.noise)
    image_files.write(targets[0], picture.encode(restored))
    compare(picture, restored, targets[1])
except Exception as error:  # a damaged file can make a decoder raise anything
    parser.exit(2, f"cannot use {source}: {' '.join(str(error).split()) or type(error).__name__}\n")
print("Saved", *targets)
