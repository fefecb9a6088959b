"""Bringing the parameters and fitted attributes of earlier releases up to the current format."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nlmlearn.model_file import FORMAT_VERSION, ModelRecord
from nlmlearn.paper.parameters import EXTRAS, PassParameters

_CASCADE, _BILEVEL, _DENOISER = (
    "NonlocalCascadeRegressor",
    "BilevelNonlocalRegressor",
    "NonlocalDenoiser",
)


def _from_version_1(record: ModelRecord) -> dict[str, object]:
    added: dict[str, object] = {"noise_record_": None}
    if record.kind == _CASCADE:
        return added | {"preset_": record.parameters["preset"], "noise_reader_": None}
    added |= {"offset_weights_": None, "later_passes_": [], "guided_": False}
    added |= {f"{name}_": record.parameters[name] for name in ("patch_radius", "search_radius")}
    added |= dict.fromkeys(("step_", "noisy_data_"), 1.0)
    added |= dict.fromkeys(("guide_blur_", "noisy_guide_", "noisy_result_"), 0.0)
    return added | dict.fromkeys(("degree_power_", "edge_power_", "edge_blur_"), 0.0)


def _from_version_2(record: ModelRecord) -> dict[str, object]:
    added: dict[str, object] = {}
    if record.kind != _DENOISER:
        added |= {"pairs_": [], "validation_indices_": np.empty(0, int)}
    if record.kind == _CASCADE:
        added |= {"spectral_": False, "exact_": False, "hot_pixels_": None, "restoration_": None}
    return added


def _from_version_5(record: ModelRecord) -> dict[str, object]:
    unknown = dict.fromkeys(("expected_gain_", "expected_gain_se_"), np.nan)
    return {"std_calibration_": 1.0, **unknown} if record.kind == _CASCADE else {}


def _from_version_6(record: ModelRecord) -> dict[str, object]:
    return {} if record.kind == _CASCADE else {"scales_": None}


#: For each version, the fitted attributes that the next one added, with values that change nothing.
_ADDED: dict[int, Callable[[ModelRecord], dict[str, object]]] = {
    1: _from_version_1,
    2: _from_version_2,
    5: _from_version_5,
    6: _from_version_6,
}


def version_of_pickle(record: ModelRecord) -> int:
    """Infer the format version of a pickle that was written before versions were stored."""
    return 1 if "noise_record_" not in record.fitted else 2 if "pairs_" not in record.fitted else 5


def _on_one_scale(record: ModelRecord) -> ModelRecord:
    """Pin the model of one of the paper's estimators, from before the pretrained one had scales."""
    given: dict[str, Any] = {"preset": None, "noise_model": "gaussian"} | record.parameters
    # A parameter at its default used to count as omitted.
    defaults = {name: PassParameters._field_defaults[name] for name in EXTRAS[1:]}
    defaults |= {"offset_weights": None}
    if record.kind == _DENOISER:
        defaults |= {"patch_radius": 1, "search_radius": 3}
    stated: dict[str, Any] = {name: given.get(name) for name in defaults}
    given |= {name: "auto" for name in defaults if np.array_equal(stated[name], defaults[name])}
    if not record.fitted:
        return record._replace(parameters=given)
    fixed = {name: given[name] for name in ("preset", "noise_model")} | {"on_scales": False}
    fixed |= record.fitted.get("model_params_", {})
    return record._replace(parameters=given, fitted=record.fitted | {"model_params_": fixed})


def _without_stripes(value: Any) -> Any:
    """Drop the fields that a record of a noise map had for stripes, which were always empty."""
    if isinstance(value, tuple):
        return tuple(map(_without_stripes, value))
    if not isinstance(value, dict):
        return value
    gone = ("stripes", "keeps_stripes", "ripple")
    return {name: _without_stripes(item) for name, item in value.items() if name not in gone}


def migrated(record: ModelRecord) -> ModelRecord:
    """Return the record of a model file or of a pickle, fitted or not, in the current format."""
    nonlocal_model = record.kind in (_CASCADE, _BILEVEL, _DENOISER)
    for version in range(record.version, FORMAT_VERSION):
        if version in _ADDED and record.fitted and nonlocal_model:
            record = record._replace(fitted=_ADDED[version](record) | record.fitted)
    if record.version < 6 and "bayer" in record.parameters and not record.parameters["bayer"]:
        # False was the default, and looked for a mosaic.
        record = record._replace(parameters=record.parameters | {"bayer": "auto"})
    if record.version < 6 and record.kind == _CASCADE:
        record = record._replace(parameters=record.parameters | {"keep_flux": None})
    if record.version < 7 and record.kind in (_BILEVEL, _DENOISER):
        record = _on_one_scale(record)
    if record.version < 7:
        names = record.fitted.keys() & {"noise_record_", "shared_noise_"}
        records = {name: _without_stripes(record.fitted[name]) for name in names}
        removes = "Cascade" in record.kind and record.parameters.get("stripes", "auto") == "auto"
        removes &= record.parameters.get("preset") != "fingerprint"
        parameters = record.parameters | ({"stripes": "remove"} if removes else {})
        record = record._replace(parameters=parameters, fitted=record.fitted | records)
    return record._replace(version=FORMAT_VERSION)
