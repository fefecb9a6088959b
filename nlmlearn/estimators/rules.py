"""What each constructor parameter may be."""

import math
import re
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from nlmlearn._choices import FINGERPRINT, LEARNABLE, NOISE_MODELS, PRESETS
from nlmlearn._types import Array

MOST_PASSES = 10
LARGEST_RADIUS = 100
_UNITS = {
    "": 1,
    "k": 1e3,
    "m": 1e6,
    "g": 1e9,
    "t": 1e12,
    "ki": 2**10,
    "mi": 2**20,
    "gi": 2**30,
    "ti": 2**40,
}


class Rule(NamedTuple):
    """A test for a parameter's value, and a description of the values that pass it."""

    accepts: Callable[[Any], Any]
    wanted: str

    def __or__(self, other: "Rule") -> "Rule":
        return Rule(
            lambda v: self.accepts(v) or other.accepts(v), f"{self.wanted}, or {other.wanted}"
        )


def one_of(*options: str) -> Rule:
    """Accept these strings."""
    return Rule(lambda v: isinstance(v, str) and v in options, " or ".join(map(repr, options)))


def number(test: Callable[[Any], Any], wanted: str, kind: type = Real) -> Rule:
    """Accept finite numbers of a kind that pass a test."""
    return Rule(
        lambda v: isinstance(v, kind) and not isinstance(v, bool) and math.isfinite(v) and test(v),  # type: ignore[arg-type]
        wanted,
    )


def integer(lowest: int) -> Rule:
    """Accept integers from ``lowest`` up."""
    return number(lambda v: v >= lowest, f"an integer of at least {lowest}", Integral)


def several(rule: Rule, wanted: str, test: Callable[[Any], Any] = len) -> Rule:
    """Accept sequences whose entries all pass a rule."""
    return Rule(
        lambda v: (
            (isinstance(v, list | tuple | set | frozenset) or np.ndim(v) == 1)
            and all(map(rule.accepts, v))
            and test(v)
        ),
        wanted,
    )


def _is_map(value: Any) -> bool:
    try:
        array = np.asarray(value)
    except ValueError:  # Ragged lists.
        return False
    return bool(
        array.dtype.kind in "iuf" and array.size and array.min() >= 0 and 0 < array.max() < np.inf
    )


def _is_numeric_list(value: Any) -> bool:
    try:
        return isinstance(value, list | tuple) and np.asarray(value).dtype.kind in "biuf"
    except ValueError:  # Ragged lists.
        return False


def _object_with(methods: str) -> Rule:
    """Accept what may be a user's object. Its methods are checked where they are used."""
    return Rule(
        lambda v: not (v is None or isinstance(v, str | Real | list | tuple | dict | np.ndarray)),
        f"an object with the methods {methods}",
    )


def memory_in_bytes(value: Any) -> int:
    """Read a number of bytes, or a text such as ``"512MB"`` or ``"2 GiB"``; 0 if it is neither."""
    if isinstance(value, str):
        match = re.fullmatch(r"\s*(\d+\.?\d*)\s*([kmgt]i?)?b?\s*", value.lower())
        return int(float(match[1]) * _UNITS[match[2] or ""]) if match else 0
    return int(value) if POSITIVE.accepts(value) else 0


_AUTO = one_of("auto")
NONE = Rule(lambda v: v is None, "None")
POSITIVE = number(lambda v: v > 0, "a positive number")
NON_NEGATIVE = number(lambda v: v >= 0, "a number of at least 0")
_MAP = Rule(_is_map, "an array of finite numbers that are at least 0 and not all 0")
FLAG = Rule(lambda v: isinstance(v, bool | np.bool_), "True or False")
RADIUS = number(
    lambda v: 0 <= v <= LARGEST_RADIUS, f"an integer from 0 to {LARGEST_RADIUS}", Integral
)
_RADII = RADIUS | several(RADIUS, "one such per spatial axis")
_MAPPING = Rule(lambda v: isinstance(v, Mapping), "a dictionary")
_NUMBER = number(lambda v: True, "a number")
_POWER = number(lambda v: abs(v) <= 2, "a number from -2 to 2")
_LENGTH = number(lambda v: v > 0 or v == -1, "", Integral)

RULES: dict[str, Rule] = {
    "align": one_of("auto") | Rule(lambda v: v is False or v is np.False_, "False"),
    "batch_size": integer(1) | NONE,
    "boundary": one_of("free", "zero"),
    "bayer": FLAG | one_of("auto"),
    "film": FLAG,
    "camera_offset": _NUMBER | several(_NUMBER, "one per channel"),
    "channel_axis": number(lambda v: True, "an integer", Integral) | NONE,
    "channel_mode": one_of("auto", "together", "apart"),
    "crop_size": integer(8),
    "data_range": POSITIVE | NONE,
    "data_term": one_of("gaussian", "poisson", "huber")
    | _object_with("value, gradient and curvature"),
    "degree_power": _AUTO | _POWER,
    "edge_blur": _AUTO | NON_NEGATIVE,
    "edge_power": _AUTO | _POWER,
    "fidelity": one_of("auto") | POSITIVE | _MAP,
    "fidelity_bounds": several(
        NON_NEGATIVE,
        "(lower, upper) with 0 <= lower < upper",
        lambda v: len(v) == 2 and v[0] < v[1],
    ),
    "forward": Rule(
        lambda v: v is None or hasattr(v, "shape") or _is_numeric_list(v),
        "None, a point-spread function as an array, or a scipy.sparse.linalg.LinearOperator",
    ),
    "gain": POSITIVE | several(POSITIVE, "one per channel") | NONE,
    "guide_blur": _AUTO | NON_NEGATIVE,
    "hot_pixels": one_of("keep", "fill"),
    "stripes": one_of("auto", "remove", "keep"),
    "image_shape": several(
        _LENGTH,
        "a tuple of positive integers, one of which may be -1",
        lambda v: len(v) and list(v).count(-1) < 2,
    )
    | NONE,
    "keep_flux": one_of("auto")
    | NONE
    | number(lambda v: 0 < v <= LARGEST_RADIUS, f"a number above 0 and up to {LARGEST_RADIUS}"),
    "kernel": one_of("auto", "yaroslavsky", "nlm", "combined")
    | _object_with("value and derivative"),
    "kernel_weight": one_of("auto") | NON_NEGATIVE | _MAP,
    "later_passes": NONE
    | Rule(
        lambda v: isinstance(v, list | tuple) and all(isinstance(item, Mapping) for item in v),
        "a dictionary of parameters for each pass after the first",
    ),
    "learn": one_of(*LEARNABLE) | several(one_of(*LEARNABLE), "several of those"),
    "learning_rate": one_of("auto") | POSITIVE,
    "loss": one_of("mse", "ssim", "sure", "self")
    | Rule(callable, "a function that returns (value, gradient)"),
    "map_grid": integer(1) | several(integer(1), "one such per spatial axis") | NONE,
    "map_penalty": NON_NEGATIVE,
    "max_iter": integer(0),
    "max_memory": Rule(memory_in_bytes, "a number of bytes, or a text such as '512MB'"),
    "max_time": POSITIVE | NONE,
    "missing": one_of("raise", "keep", "fill"),
    "n_iter_no_change": integer(1) | NONE,
    "n_jobs": number(lambda v: v != 0, "a non-zero integer", Integral) | NONE,
    "n_passes": number(
        lambda v: 1 <= v <= MOST_PASSES, f"an integer from 1 to {MOST_PASSES}", Integral
    ),
    "n_threads": integer(1) | NONE,
    "noise_model": one_of(*NOISE_MODELS),
    "nodata": Rule(lambda v: isinstance(v, Real) and not isinstance(v, bool), "a number") | NONE,
    "noisy_data": _AUTO | _POWER,
    "noisy_result": _AUTO | _POWER,
    "noisy_guide": _AUTO | NON_NEGATIVE,
    "offset_weights": _AUTO
    | NONE
    | Rule(
        lambda v: _is_map(v) and np.ndim(v) == 2 and len(v) == 2 and np.min(v) > 0,
        "two rows of positive numbers, for offsets of length 1, 2, 4 and so on",
    ),
    "optimizer": one_of("trust-region", "l-bfgs-b", "L-BFGS-B", "lbfgs"),
    "patch_radius": _RADII,
    "preset": one_of(*PRESETS, FINGERPRINT),
    "random_state": integer(0)
    | NONE
    | Rule(
        lambda v: isinstance(v, np.random.RandomState | np.random.Generator),
        "a NumPy random generator",
    ),
    "return_std": FLAG,
    "search_radius": _RADII,
    "second_order_weight": POSITIVE,
    "sigma": NON_NEGATIVE | _MAP | NONE,
    "solver_max_iter": integer(1),
    "solver_tol": number(lambda v: 0 < v < 1, "a number between 0 and 1"),
    "spatial_ndim": number(lambda v: 1 <= v <= 3, "1, 2 or 3", Integral),
    "step": _AUTO | POSITIVE,
    "strength": number(lambda v: 0 <= v <= 100, "a number from 0 to 100"),
    "threshold": number(lambda v: 0 <= v < 1, "a number from 0 up to, but not, 1"),
    "tol": NON_NEGATIVE,
    "validation_fraction": number(lambda v: 0 <= v < 1, "a number from 0 up to, but not, 1") | NONE,
    "verbose": integer(0) | FLAG,
    "warm_start": FLAG,
    "weight": one_of("auto") | POSITIVE,
}
PAPER_RULES = RULES | {
    "noise_model": RULES["noise_model"] | NONE,
    "patch_radius": _RADII | _AUTO,
    "preset": one_of("auto", "pretrained") | NONE,
    "scales": _AUTO | several(_MAPPING, "a dictionary for each scale"),
    "search_radius": _RADII | _AUTO,
}
#: The command line's options, which take single numbers.
FLAG_RULES = RULES | {"count": integer(1), "max_time": POSITIVE, "sigma": NON_NEGATIVE}


def check_parameters(values: Mapping[str, Any], rules: Mapping[str, Rule]) -> None:
    """Raise an error that names the first parameter to break its rule."""
    for name, value in values.items():
        if name in rules and not rules[name].accepts(value):
            shown = (
                f"an array of shape {value.shape}" if isinstance(value, np.ndarray) else repr(value)
            )
            raise ValueError(f"{name} must be {rules[name].wanted}; got {shown}.")


def check_weights(sample_weight: Any, count: int) -> Array:
    """Return one non-negative weight per image."""
    weights = np.ones(count) if sample_weight is None else np.asarray(sample_weight, float)
    if weights.shape != (count,):
        raise ValueError(
            f"sample_weight has shape {weights.shape}; "
            f"give one weight for each of the {count} images."
        )
    if not _is_map(weights):
        raise ValueError(
            "sample_weight must be finite and at least 0, and the weights must not all be zero."
        )
    return weights
