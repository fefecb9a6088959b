"""What the HTML reports share: the page around them, and pictures inside them."""

import base64
import html
from io import BytesIO

import numpy as np
from PIL import Image

from nlmlearn._types import Array
from nlmlearn.runtime.arrays import as_data

_STYLE = """
body { font: 15px system-ui, sans-serif; color: #222 }
body { max-width: 72rem; margin: 2rem auto; padding: 0 1rem }
h2, h3 { overflow-wrap: anywhere } figure { margin: 0 } img { image-rendering: pixelated }
.views { display: flex; gap: .6rem; flex-wrap: wrap }
"""


def plane(image: Array) -> Array:
    """Return the middle slice of a (channels, z, y, x) image as grey or RGB floats."""
    middle = as_data(image[:, image.shape[1] // 2], np.float32)
    return np.moveaxis(middle, 0, -1) if len(middle) == 3 else np.asarray(middle.mean(axis=0))


def display_range(values: Array) -> tuple[float, float]:
    """Return the values that are shown as black and as white."""
    known = values[~np.isnan(values)]
    low, high = np.percentile(known, [0.1, 99.9]) if known.size else (0, 1)
    return float(low), float(high)


def png(values: Array, low: float, high: float) -> bytes:
    """Encode a grey or RGB picture; missing pixels are black."""
    levels = 255 * np.clip(
        (np.nan_to_num(values.astype(float), nan=low) - low) / (high - low or 1), 0, 1
    )
    buffer = BytesIO()
    Image.fromarray(np.rint(levels).astype(np.uint8)).save(buffer, "PNG", compress_level=3)
    return buffer.getvalue()


def img(picture: bytes, caption: str, attributes: str = "") -> str:
    """Return an HTML image element with the PNG embedded in it."""
    source = f"data:image/png;base64,{base64.b64encode(picture).decode()}"
    return f'<img alt="{html.escape(caption)}" {attributes} src="{source}">'


def page(title: str, style: str, body: str) -> str:
    """Return a self-contained page."""
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>{html.escape(title)}</title><style>{_STYLE}{style}</style></head><body>
{body}
</body></html>
"""
