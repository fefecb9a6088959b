"""The file of ``nlmlearn denoise --std``: each pixel's expected error, in TIFF or FITS."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import tifffile

from nlmlearn._types import Array, Window
from nlmlearn.io.dataset import drafted
from nlmlearn.io.series import Dataset, Series, Sink, sinks_for
from nlmlearn.io.tiff.tags import noted_tags

_LARGEST_CLASSIC_TIFF = 4e9  # Bytes.


class _ErrorSink(Sink):
    """Stores NaN for missing pixels, where the result has the file's own value."""

    def encoded(
        self, values: Array, source: Array, nodata: float | None, window: Window | None = None
    ) -> Array:
        return values


@contextmanager
def error_sinks(dataset: Dataset, path: Path, overwrite: bool) -> Iterator[list[Sink]]:
    """Yield a sink for each series, and then write the maps; a FITS file keeps its coordinates."""
    with drafted(path, overwrite) as draft:
        own = path.suffix == ".fits"
        with (
            dataset.writing(draft, np.float32) if own else _as_tiff(dataset.series, draft) as plain
        ):
            yield [_ErrorSink(replace(s.series, peak=None), s.store, s.dtype) for s in plain]


@contextmanager
def _as_tiff(series: Sequence[Series], path: Path) -> Iterator[list[Sink]]:
    """Write each series with its own axes."""
    with sinks_for(series, np.float32, path.parent) as sinks:
        yield sinks
        pictures = [sink for sink in sinks if not sink.series.not_a_picture]
        size = sum(4 * np.prod(sink.series.shape, dtype=float) for sink in pictures)
        with tifffile.TiffWriter(path, bigtiff=bool(size > _LARGEST_CLASSIC_TIFF)) as writer:
            for sink in pictures:
                axes, shape = sink.series.axes, sink.series.shape
                samples = axes[-1] == "S" and shape[-1] > 1
                inner = tuple(slice(0, n) for n in shape[-2 - samples :])
                places = np.ndindex(shape[: -2 - samples])
                pages = (sink.store[(*(slice(i, i + 1) for i in at), *inner)] for at in places)
                writer.write(
                    (np.asarray(page).reshape(shape[-2 - samples :]) for page in pages),
                    shape=shape,
                    dtype=np.float32,
                    photometric="rgb" if samples and shape[-1] == 3 else "minisblack",
                    planarconfig="contig" if samples else None,
                    metadata={"axes": axes},
                    extratags=noted_tags([]),
                )
