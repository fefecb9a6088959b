"""CAREamics' Noise2Void, which learns a denoiser from noisy images alone."""

import tempfile
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from careamics import CAREamist
from careamics.config import create_n2v_config
from lightning.pytorch.callbacks import LambdaCallback

from nlmlearn._types import Array
from nlmlearn.runtime.threads import available_threads

# It has no defaults for these two. They are those of its own examples.
_PATCH, _BATCH = (64, 64), 16


def denoised(training: Sequence[Array], images: Sequence[Array], seconds: float) -> list[Array]:
    """Train at the defaults for so many seconds after the start, and denoise some images."""
    torch.set_num_threads(available_threads())
    torch.manual_seed(0)
    began: list[float] = []

    def stop_in_time(trainer: Any, *_: Any) -> None:
        began.append(time.time())
        trainer.should_stop = began[-1] - began[0] > seconds

    with tempfile.TemporaryDirectory() as folder:
        peer = CAREamist(
            create_n2v_config("peer", "array", "YX", _PATCH, _BATCH),
            work_dir=folder,
            callbacks=[LambdaCallback(on_train_batch_end=stop_in_time)],
            enable_progress_bar=False,
        )
        peer.train(train_data=list(training))
        results, _ = peer.predict(list(images), tile_size=(256, 256))
    return [np.squeeze(result) for result in results]
