"""Correcting the references of ``nlmlearn evaluate`` as ``fit`` corrects them."""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from nlmlearn._types import Array
from nlmlearn.cli.documents import read_pair
from nlmlearn.cli.engine import Engine
from nlmlearn.estimators.options import Options
from nlmlearn.fingerprint.family import FingerprintFamily
from nlmlearn.learning.pairs.review import PairDiagnosis, concluded, diagnosed, tell
from nlmlearn.learning.windows import read

Paths = tuple[Path, Path]
_WAY_OUT = " --no-align scores every pair as given."


class References:
    """Reviews all pairs of files, warns of each change, and then gives the references to score."""

    def __init__(self, pairs: Sequence[Paths], options: argparse.Namespace, engine: Engine) -> None:
        aligns = not options.no_align and getattr(engine.model, "_aligns", True)
        self._converts, self._ndim = aligns and engine.restores_ridges, 2 + options.volume
        self._findings: dict[tuple[Paths, int], PairDiagnosis] = {}
        if aligns and not self._converts:
            self._review(pairs, options, engine.channels)

    def _review(self, pairs: Sequence[Paths], options: argparse.Namespace, channels: int) -> None:
        # A set is judged as a whole, and ``fit`` takes one number of channels.
        sets: dict[int, list[tuple[Any, ...]]] = defaultdict(list)
        for paths in pairs:
            # Errors and warnings about a file are reported when it is scored.
            with suppress(Exception), warnings.catch_warnings(action="ignore"):
                noisy, clean = read_pair(paths, options, channels)
                for page, pair in enumerate(zip(noisy.images, clean.images, strict=True)):
                    finding = diagnosed(*pair)
                    kept = pair if finding is None else (None, None)
                    sets[len(pair[0])].append(((paths, page), finding, *kept))
        for entries in sets.values():
            keys, *columns = zip(*entries, strict=True)
            findings = (replace(finding, weight=1.0) for finding in concluded(*columns))
            self._findings |= zip(keys, findings, strict=True)
        if self._findings:
            names = [paths[0].name for paths, _ in self._findings]
            tell(list(self._findings.values()), names, self._ndim, _WAY_OUT)

    def of(self, paths: Paths, noisy: list[Array], given: list[Array]) -> list[Array | None]:
        """Return the reference of each image of a file, or None where the pair is left out."""
        if self._converts:
            family = FingerprintFamily("fingerprint")
            findings, ridges = family.reviewed(noisy, given, Options().budget)
            tell(findings, [paths[0].name] * len(noisy), self._ndim, _WAY_OUT)
            return list(ridges)
        findings = [self._findings.get((paths, i), PairDiagnosis()) for i in range(len(given))]
        pairs = zip(findings, given, strict=True)
        return [None if finding.fault else read(finding.applied(image)) for finding, image in pairs]
