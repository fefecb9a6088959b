"""A plugin that lets pydicom decode lossless JPEG, JPEG-LS and JPEG 2000 with imagecodecs.

Its own plugins for these need further libraries. The names here are those that pydicom looks for.
"""

from functools import cache
from typing import Any

import imagecodecs
import numpy as np

from nlmlearn.io.extras import needed

_SYNTAX = "1.2.840.10008.1.2.4."
_DECODERS = {
    **{_SYNTAX + end: "ljpeg_decode" for end in ("57", "70")},
    _SYNTAX + "51": "jpeg8_decode",
    **{_SYNTAX + end: "jpegls_decode" for end in ("80", "81")},
    **{_SYNTAX + end: "jpeg2k_decode" for end in ("90", "91", "201", "202", "203")},
}
DECODER_DEPENDENCIES = dict.fromkeys(_DECODERS, ("imagecodecs",))


def is_available(syntax: str) -> bool:
    """Return whether a transfer syntax can be decoded."""
    return syntax in _DECODERS


def decode_frame(source: bytes, runner: Any) -> bytes:
    """Return a frame's samples, with those of a pixel together."""
    array = getattr(imagecodecs, _DECODERS[runner.transfer_syntax])(source)
    if array.ndim == 3:
        runner.set_option("planar_configuration", 0)
        if _DECODERS[runner.transfer_syntax] == "jpeg8_decode":
            runner.set_option("photometric_interpretation", "RGB")
    return np.asarray(array).astype(f"<{array.dtype.kind}{runner.bits_allocated // 8}").tobytes()


@cache
def register() -> None:
    """Add the plugin after pydicom's own."""
    for syntax in _DECODERS:
        decoder = needed("pydicom.pixels", "dicom").get_decoder(syntax)
        decoder.add_plugin("nlmlearn", (__name__, "decode_frame"))
