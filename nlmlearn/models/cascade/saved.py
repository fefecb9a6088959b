"""The cascade that a saved design describes."""

import json
from functools import lru_cache

from nlmlearn.models.cascade.design import Design
from nlmlearn.models.cascade.legacy.design import StagedDesign
from nlmlearn.models.cascade.legacy.model import StagedCascade
from nlmlearn.models.cascade.model import CascadeModel
from nlmlearn.models.cascade.ridges import RidgeModel

Cascade = CascadeModel | StagedCascade | RidgeModel


@lru_cache(maxsize=16)
def cascade_from_json(text: str, strength: float) -> Cascade:
    """Read a design of today's, or of model format 1, which has one ``width``."""
    if "width" in json.loads(text):
        return StagedCascade(StagedDesign.from_json(text), strength)
    design = Design.from_json(text)
    return RidgeModel(design) if design.ridges else CascadeModel(design, strength)
