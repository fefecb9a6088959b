"""All of a file's images in memory, to train on or to score."""

import argparse
import math
from pathlib import Path

import numpy as np

from nlmlearn._types import Array
from nlmlearn.cli.frames import frames_of
from nlmlearn.estimators.images import check_finite
from nlmlearn.io.dataset import open_dataset
from nlmlearn.io.formats import naming
from nlmlearn.io.picture import check_size
from nlmlearn.learning.quality import infer_data_range


def is_grey(image: Array) -> bool:
    """Return whether an image is grey that is stored as three equal channels."""
    return len(image) == 3 and all(np.array_equal(image[0], c, equal_nan=True) for c in image[1:])


class Document:
    """``images`` are (channels, z, y, x), without alpha. Grey stored as colour has one channel."""

    def __init__(self, path: Path, options: argparse.Namespace, channels: int = 1) -> None:
        with open_dataset(path, options.max_pixels) as dataset:
            for what in filter(None, (series.not_a_picture for series in dataset.series)):
                raise ValueError(f"{path} is {what}, which has no noise to remove. Leave it out.")
            self.mosaic = all(series.mosaic for series in dataset.series)
            parts = [frames for s in dataset.series for frames in frames_of(s, options, channels)]
            with naming(path, "read"):
                check_size(sum(f.count * math.prod(f.shape[1:]) for f in parts), options.max_pixels)
            self.images = [a for f in parts for a in f.images(f.series.read(f.window))]
            self._peak, self.dpi = dataset.series[0].peak, dataset.dpi
        for image in self.images if options.missing == "raise" else ():
            check_finite(image, f"{path}, as (channel, z, y, x),")
        self._grey = all(map(is_grey, self.images))
        if self._grey:
            self.images = [image[:1] for image in self.images]

    def use_channels(self, count: int) -> None:
        """Restore the channels of a grey picture stored as colour, if ``count`` is 3."""
        if count == 3 and self._grey:
            self.images = [image[[0, 0, 0]] for image in self.images]

    @property
    def data_range(self) -> float:
        """The range of the file's values."""
        return self._peak or infer_data_range(self.images)


def read_pair(
    paths: tuple[Path, Path], options: argparse.Namespace, channels: int = 1
) -> tuple[Document, Document]:
    """Read a noisy file and its reference, which must match in shape."""
    noisy, clean = (Document(path, options, channels) for path in paths)
    for document in noisy, clean:
        document.use_channels(max(len(noisy.images[0]), len(clean.images[0]), channels))
    if [image.shape for image in noisy.images] != [image.shape for image in clean.images]:
        sizes = [
            f"{len(d.images)} image(s) of {d.images[0].squeeze().shape}" for d in (noisy, clean)
        ]
        raise ValueError(
            f"{paths[0]} has {sizes[0]}, but {paths[1]} has {sizes[1]}. A pair must have one size."
        )
    return noisy, clean
