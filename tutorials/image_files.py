"""Read and write PNG, JPEG, TIFF and PNM files for restore_image.py, with their metadata.

A file that cannot be written back as what it is raises ``ValueError``.
"""

import io
import logging
import re
import struct
import warnings
from collections.abc import Callable
from contextlib import contextmanager
from typing import NamedTuple

import imagecodecs
import numpy as np
import tifffile
from PIL import Image, ImageOps, PngImagePlugin

# What describes the layout of a TIFF file's bytes, and so is written anew. The others are copied.
LAYOUT_TAGS = {254, 255, 256, 257, 258, 259, 262, 266, 273, 277, 278, 279, 284, 288, 289, 292, 293, 317, 322, 323, 324}
LAYOUT_TAGS |= {325, 330, 338, 339, 347, *range(512, 522), 530, 32997, 32998, 34412, 34665, 34853, 40965}
OWN_ARGUMENT_TAGS, STATISTICS_TAGS, YCBCR_TAGS = {270, 282, 283, 296, 320}, {280, 281, 340, 341}, {529, 531, 532}
XMP_TAG, COLOURS = 700, {"MINISBLACK": 1, "MINISWHITE": 1, "PALETTE": 1, "RGB": 3, "YCBCR": 3, "SEPARATED": 4}
PNG_METADATA = {b"iCCP", b"sRGB", b"gAMA", b"cHRM", b"cICP", b"pHYs", b"oFFs", b"sCAL", b"eXIf"}
PNG_METADATA |= {b"tEXt", b"zTXt", b"iTXt"}


class Picture(NamedTuple):
    pixels: np.ndarray
    axes: str  # in tifffile's letters: T for time, Z for depth, C for channels, Y, X, and S for a pixel's samples
    groups: list[list[int]]  # the samples that go together: the colours, and each further band. Alpha is in none.
    encode: Callable[[np.ndarray], bytes]
    suffix: str
    blank: np.ndarray | None = None  # the value of a pixel that is transparent or has no data
    is_premultiplied: bool = False


def read(path):
    with path.open("rb") as file:
        header = file.read(4)
    readers = {b"II": read_tiff, b"MM": read_tiff, b"\x89P": read_png, b"P5": read_pnm, b"P6": read_pnm}
    picture = readers.get(header[:2], read_other)(path)
    picture.encode(picture.pixels.copy())  # so that a failure comes before the work, and not after
    return picture


def write(path, content):
    """A full disk must not leave a part of a file under its name."""
    partial = path.with_name(path.name + ".partial")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def flat_picture(pixels, encode, blank=None):
    pixels = np.atleast_3d(pixels)
    return Picture(pixels, "YXS", [[0, 1, 2] if pixels.shape[2] > 2 else [0]], encode, ".png", blank)


def read_png(path):
    """Pillow would cut 16-bit colour down to 8 bits, and drop most of the metadata."""
    content, chunks, start = path.read_bytes(), [], 8
    with Image.open(path) as file:
        file.verify()
    while not chunks or chunks[-1][0] != b"IEND":
        length, kind = struct.unpack_from(">I4s", content, start)
        chunks.append((kind, content[start : (start := start + length + 12)]))
    if b"acTL" in dict(chunks):
        raise ValueError("it is an animation")
    pixels, key, (depth, colour_type) = imagecodecs.png_decode(content), dict(chunks).get(b"tRNS"), content[24:26]
    has_key = key is not None and depth >= 8 and colour_type != 3  # others become an alpha channel
    blank = np.frombuffer(key[8:-4], ">u2") if has_key else None
    kept = b"".join(chunk for kind, chunk in chunks if kind in PNG_METADATA or (has_key and kind == b"tRNS"))

    def encode(pixels):
        plain = imagecodecs.png_encode(np.ascontiguousarray(pixels))
        return plain[:33] + kept + plain[33:]  # after the header chunk

    return flat_picture(np.atleast_3d(pixels)[..., : len(blank)] if has_key else pixels, encode, blank)


def read_pnm(path):
    """Pillow would cut deep colour down to 8 bits. PNG has no largest value of its own, so that becomes 65535."""
    content = path.read_bytes()
    header = re.match(rb"P([56])" + 3 * rb"(?:\s|#.*\n)+(\d+)" + rb"\s", content)
    if not header or int(header[4]) < 256:
        return read_other(path)
    kind, columns, rows, largest = map(int, header.groups())
    shape = rows, columns, 3 if kind == 6 else 1
    values = np.frombuffer(content, ">u2", np.prod(shape), header.end()).reshape(shape)
    pixels = np.round(np.minimum(values / largest, 1) * 65535).astype(np.uint16)
    return flat_picture(pixels, lambda pixels: imagecodecs.png_encode(np.ascontiguousarray(pixels)))


def read_other(path):
    """It becomes a PNG file, so as not to be compressed again, or for CMYK a TIFF file."""
    with Image.open(path) as file:
        if getattr(file, "is_animated", False) and file.format != "MPO":  # which is a camera's JPEG with previews
            raise ValueError("it is an animation")
        image, is_pnm = ImageOps.exif_transpose(file), file.format == "PPM"
    if image.mode == "I" and is_pnm:
        image = Image.fromarray(np.asarray(image).astype(np.uint16))
    if image.mode not in ("1", "L", "LA", "P", "RGB", "RGBA", "CMYK", "I;16"):
        raise ValueError(f"its colours are {image.mode}, and not grey, RGB or CMYK")
    metadata = {name: image.info[name] for name in ("icc_profile", "dpi", "exif") if name in image.info}
    if image.mode in ("1", "P"):
        image = image.convert("RGBA" if image.has_transparency_data else "L" if image.mode == "1" else "RGB")
    is_cmyk, xmp = image.mode == "CMYK", image.info.get("xmp")
    if xmp and is_cmyk:
        metadata["exif"] = image.getexif()
        metadata["exif"][XMP_TAG] = xmp
    elif xmp:
        metadata["pnginfo"] = PngImagePlugin.PngInfo()
        metadata["pnginfo"].add_itxt("XML:com.adobe.xmp", xmp.decode(errors="replace"))

    def encode(pixels):
        restored = Image.frombytes(image.mode, pixels.shape[1::-1], pixels.tobytes())
        restored.save(file := io.BytesIO(), "TIFF" if is_cmyk else "PNG", **metadata)
        return file.getvalue()

    picture = flat_picture(np.asarray(image), encode)
    return picture._replace(groups=[[0, 1, 2, 3]], suffix=".tif") if is_cmyk else picture


@contextmanager
def strict_tifffile():
    """tifffile only logs that a file is damaged, and returns what it can."""
    complaints = []
    tifffile.logger().addFilter(note := complaints.append)
    try:
        yield
    finally:
        tifffile.logger().removeFilter(note)
    for complaint in complaints:
        if complaint.levelno >= logging.ERROR or "series" in complaint.getMessage().lower():
            raise ValueError(f"it is damaged or incomplete: {complaint.getMessage()}")


def main_series(file):
    """The pixels, their axes and the series. Pages that were appended one by one each count as a series."""
    first, *others = [series for series in file.series if not series.keyframe.is_reduced] or file.series
    if not others:
        return first.asarray(), first.axes, first
    if any((s.shape, s.dtype, len(s), s.kind) != (first.keyframe.shape, first.dtype, 1, "shaped") for s in file.series):
        raise ValueError("it holds several images that are no volume")
    return np.stack([series.asarray() for series in file.series]), "I" + first.axes, first


@strict_tifffile()
def read_tiff(path):
    with tifffile.TiffFile(path) as file:
        is_old = file.is_scanimage and not file.is_bigtiff
    # tifffile guesses where the frames of old ScanImage files are, and can miss the last.
    with tifffile.TiffFile(path, **({"is_scanimage": False} if is_old else {})) as file:
        pixels, axes, series = main_series(file)
        page, kind = series.keyframe, series.kind
        options = tiff_options(file, page, kind, axes)
        if series.is_multifile:
            raise ValueError("it is one of several files that make up the image")
        nodata = np.array([page.nodata]) if 42113 in page.tags else None

    colours, largest = COLOURS[options["photometric"].name], 2**page.bitspersample - 1
    extras = [*page.extrasamples, *[0] * page.samplesperpixel][: page.samplesperpixel - colours]
    if options["photometric"].name == "PALETTE" and kind != "imagej":  # whose table only colours intensities
        if extras:
            raise ValueError("it has a palette and further samples")
        table = page.colormap.T >> (8 if page.colormap.max() > 255 else 0)
        pixels, axes, colours = table.astype(np.uint8)[pixels], axes + "S", 3
        options |= {"photometric": tifffile.PHOTOMETRIC.RGB, "colormap": None, "bitspersample": None}
        options["metadata"] = options["metadata"] and options["metadata"] | {"axes": axes}
    groups = [list(range(colours)), *([colours + k] for k, meaning in enumerate(extras) if not meaning)]
    if page.samplesperpixel > 1 and page.axes != axes[-len(page.axes) :]:  # the metadata rename a page's axes
        if pixels.shape[-len(page.axes) :] != page.shape:
            raise ValueError(f"its axes {axes} do not end in those of a page")
        axes = axes[: -len(page.axes)] + page.axes

    def encode(pixels):
        pixels = np.minimum(pixels, largest) if options["bitspersample"] else pixels
        is_large = pixels.nbytes > 2**32 - 2**25
        is_imagej = kind == "imagej"  # which reads no BigTIFF, but a large stack with one page header
        size = {"truncate": is_large and is_imagej, "bigtiff": is_large and not is_imagej}
        tifffile.imwrite(output := io.BytesIO(), pixels, **options, **size)
        output.seek(0)
        with strict_tifffile(), tifffile.TiffFile(output) as file:
            if not np.array_equal(file.asarray(), pixels, equal_nan=True):
                raise ValueError(f"its layout, of the kind {kind!r}, cannot be written")
        return output.getbuffer()

    return Picture(pixels, axes, groups, encode, ".tif", nodata, tifffile.EXTRASAMPLE.ASSOCALPHA in extras)


def tiff_options(file, page, kind, axes):
    photometric, dropped = tifffile.PHOTOMETRIC(page.photometric), LAYOUT_TAGS | OWN_ARGUMENT_TAGS | STATISTICS_TAGS
    if photometric.name == "YCBCR" and page.compression in (6, 7) and page.planarconfig == 1:  # JPEG decodes to RGB
        photometric, dropped = tifffile.PHOTOMETRIC.RGB, dropped | YCBCR_TAGS
    if photometric.name not in COLOURS or page.samplesperpixel < COLOURS[photometric.name]:
        raise ValueError(f"its colours are {photometric.name}, and not grey, RGB, CMYK or a palette")
    is_packed = page.dtype is not None and page.bitspersample != 8 * page.dtype.itemsize
    if page.dtype is None or page.dtype.kind not in ("u" if is_packed else "iuf"):
        raise ValueError(f"its samples of {page.bitspersample} bits are no grey levels")
    description, metadata = page.description, {**(file.shaped_metadata or [{}])[0], "axes": axes}
    if page.is_scanimage:  # readers would look for its own layout
        description, metadata, dropped = "", metadata | {"ScanImage": [description, page.software]}, dropped | {305}
    is_described = kind in ("imagej", "ome")  # their descriptions hold the axes, units and pixel sizes
    return {
        "photometric": photometric,
        "planarconfig": page.planarconfig if page.samplesperpixel > 1 else None,
        "extrasamples": page.extrasamples or None,
        "subsampling": (1, 1) if photometric.name == "YCBCR" else None,
        "colormap": page.colormap,
        "bitspersample": page.bitspersample if is_packed else None,
        "byteorder": file.byteorder,
        "resolution": (page.tags[282].value, page.tags[283].value) if 282 in page.tags and 283 in page.tags else None,
        "resolutionunit": page.resolutionunit,
        "description": None if kind == "shaped" else description.encode() or None,
        "metadata": None if is_described else metadata,
        "software": False,
        "ome": False,
        "extratags": [tag.astuple() for tag in page.tags if tag.code not in dropped and can_be_copied(tag, file)],
    }


def can_be_copied(tag, file):
    try:
        with warnings.catch_warnings(action="error"):
            tifffile.imwrite(io.BytesIO(), np.zeros((1, 1), "u1"), byteorder=file.byteorder, extratags=[tag.astuple()])
    except Exception as error:  # a tag's type or count need not fit its value
        print(f"The tag {tag.name} is left out, since it cannot be written: {error}")
        return False
    return True
