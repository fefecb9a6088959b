"""DnCNN and FFDNet from their authors' weights, in OpenVINO at its default precision."""

from functools import cache
from typing import Any

import numpy as np
import openvino
from openvino import opset13 as ops

from benchmarks import data
from nlmlearn._types import Array, Shape

DNCNN, FFDNET = "DnCNN", "FFDNet"


@cache
def _compiled(name: str, shape: Shape) -> Any:
    """Compile a chain of 3 × 3 filters for two threads."""
    features = source = ops.parameter(shape, np.float32)
    with np.load(data.path(f"peers/{name}.npz")) as file:
        for layer in range(len(file) // 2):
            weight, bias = (file[f"{part}{layer}"].astype("f4") for part in ("weight", "bias"))
            features = ops.relu(features) if layer else features
            features = ops.convolution(features, weight, *[[1, 1]] * 4)
            features = ops.add(features, bias.reshape(1, -1, 1, 1))
    settings = {"PERFORMANCE_HINT": "LATENCY", "INFERENCE_NUM_THREADS": 2}
    settings["ENABLE_HYPER_THREADING"] = True  # Two virtual cores may be one physical core.
    return openvino.Core().compile_model(openvino.Model([features], [source]), "CPU", settings)


def _run(name: str, planes: Array) -> Array:
    batch = (planes[None] / 255).astype(np.float32)
    return np.asarray(255 * _compiled(name, batch.shape)(batch)[0][0])


def dncnn(image: Array) -> Array:
    """Run DnCNN, which is trained for σ = 25."""
    return np.asarray(image - _run("dncnn_25", image[None])[0])


def ffdnet(image: Array, sigma: float) -> Array:
    """Run FFDNet on an image with even sides."""
    cells = [image[y::2, x::2] for y, x in np.ndindex(2, 2)]
    clean = _run("ffdnet_grey", np.stack([*cells, np.full_like(cells[0], sigma)]))
    return clean.reshape(2, 2, *cells[0].shape).transpose(2, 0, 3, 1).reshape(image.shape)
