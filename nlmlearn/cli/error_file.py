"""The file of ``nlmlearn denoise --std``: each pixel's expected error, as a plain float32 TIFF."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import tifffile

from nlmlearn._types import Array
from nlmlearn.io.series import Series, Sink, sinks_for
from nlmlearn.runtime.atomic import atomic_file

_LARGEST_CLASSIC_TIFF = 4e9  # Bytes.


class _ErrorSink(Sink):
    """Stores NaN for missing pixels, where the result has the file's own value."""

    def encoded(self, values: Array, source: Array, nodata: float | None) -> Array:
        return values


@contextmanager
def error_sinks(series: Sequence[Series], path: Path, overwrite: bool) -> Iterator[list[Sink]]:
    """Yield a sink for each series, and then write the error maps with their own axes."""
    with atomic_file(path, overwrite) as file, sinks_for(series, np.float32, path.parent) as plain:
        sinks: list[Sink] = [
            _ErrorSink(replace(s.series, peak=None), s.store, s.dtype) for s in plain
        ]
        yield sinks
        pictures = [sink for sink in sinks if not sink.series.not_a_picture]
        size = sum(4 * np.prod(sink.series.shape, dtype=float) for sink in pictures)
        with tifffile.TiffWriter(file, bigtiff=bool(size > _LARGEST_CLASSIC_TIFF)) as writer:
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
                )
