"""A file's contents as the images to denoise, and the way back."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from nlmlearn._types import Array
from nlmlearn.estimators.images import read_images
from nlmlearn.io import Picture, read_pages
from nlmlearn.layout import Layout
from nlmlearn.quality import infer_data_range

_PAGE = Layout(2, -1)


class Document:
    """An image file. ``images`` are (channels, z, y, x): one per page, or one volume of all.

    Alpha is left out. Grey that is stored as equal colour channels becomes one channel, since its
    noise would otherwise be mistaken for detail that three channels agree on.
    """

    def __init__(self, path: Path, options: argparse.Namespace) -> None:
        self.pages, self._array = read_pages(path, options.max_pixels), None
        if self.pages[0].details.get("array"):
            array = self.pages[0].pixels
            layout = Layout(2 + options.volume, options.channel_axis)
            if (
                options.channel_axis is None
                and array.ndim > layout.ndim
                and array.shape[-1] in (3, 4)
            ):
                raise ValueError(
                    f"{path} has shape {array.shape}, which looks like colour. "
                    "Pass --channel-axis -1."
                )
            self._array = read_images(array, layout, name=str(path))
            self.images = list(self._array)
            return
        self._volume = options.volume
        images = [_PAGE.inward(page.pixels) for page in self.pages]
        if all(len(image) == 3 and (image[1:] == image[0]).all() for image in images):
            images = [image[:1] for image in images]
        if self._volume and len({image.shape for image in images}) > 1:
            raise ValueError(
                f"The pages of {path} differ in size, so they are no volume. Leave out --volume."
            )
        self.images = [np.concatenate(images, axis=1)] if self._volume else images

    def use_channels(self, count: int) -> None:
        """Give back the colour channels of a grey picture, if ``count`` asks for them."""
        if count == 3 and self._array is None and self.pages[0].pixels.shape[2:] == (3,):
            self.images = [np.broadcast_to(image, (3, *image.shape[1:])) for image in self.images]

    @property
    def data_range(self) -> float:
        """The range of the file's values."""
        return self.pages[0].peak or infer_data_range(self.images)

    def with_images(self, results: Sequence[Array]) -> list[Picture]:
        """Return the pages with denoised images in place of the noisy ones."""
        if self._array is not None:
            return [self.pages[0].with_pixels(self._array.rebuilt(results).for_user())]
        planes = np.split(results[0], len(self.pages), axis=1) if self._volume else results
        return [
            page.with_pixels(
                np.broadcast_to(
                    plane[0, 0] if page.pixels.ndim == 2 else _PAGE.outward(plane),
                    page.pixels.shape,
                )
            )
            for page, plane in zip(self.pages, planes, strict=True)
        ]


def read_pair(paths: tuple[Path, Path], options: argparse.Namespace) -> tuple[Document, Document]:
    """Read a noisy file and its reference, which must match in shape and scale."""
    noisy, clean = (Document(path, options) for path in paths)
    for document in noisy, clean:
        document.use_channels(max(len(noisy.images[0]), len(clean.images[0])))
    if [image.shape for image in noisy.images] != [image.shape for image in clean.images]:
        sizes = [f"{len(d.pages)} page(s) of {d.pages[0].pixels.shape}" for d in (noisy, clean)]
        raise ValueError(
            f"{paths[0]} has {sizes[0]}, but {paths[1]} has {sizes[1]}. A pair must have one size."
        )
    if max(noisy.data_range, clean.data_range) > 100 * min(noisy.data_range, clean.data_range):
        peaks = [max(float(np.abs(image).max()) for image in d.images) for d in (noisy, clean)]
        if max(peaks) > 20 * min(peaks):
            raise ValueError(
                f"{paths[0]} reaches {peaks[0]:g}, but {paths[1]} reaches {peaks[1]:g}. "
                "Save both with one bit depth."
            )
    return noisy, clean
