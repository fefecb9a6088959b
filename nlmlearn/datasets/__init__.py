"""Noise, and noisy/clean pairs to try things on. Nothing is downloaded."""

from nlmlearn.datasets.fingerprints import (
    Fingerprints,
    load_fvc,
    make_degraded_fingerprints,
    make_synthetic_fingerprints,
)
from nlmlearn.datasets.noise import PICTURES, add_camera_noise, add_noise, make_pairs
from nlmlearn.datasets.pairs import Pairs, load_pairs

__all__ = [
    "PICTURES",
    "Fingerprints",
    "Pairs",
    "add_camera_noise",
    "add_noise",
    "load_fvc",
    "load_pairs",
    "make_degraded_fingerprints",
    "make_pairs",
    "make_synthetic_fingerprints",
]
