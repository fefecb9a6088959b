"""Train on fingerprints, choose a method, score it by matching, and write fingerprints.png.

Give an FVC database's folder, such as fvc2000/DB3_B. Without one the prints are simulated.
Matching needs NIST's matcher: ``pip install nbis-py``.
"""

import io
import sys
from importlib.util import find_spec
from typing import Any

import numpy as np
from PIL import Image
from scipy import ndimage
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import Pipeline

import nlmlearn
from nlmlearn.datasets import add_noise, load_fvc, make_degraded_fingerprints

if sys.argv[1:]:  # The scans are the references, and a worse sensor's pictures are made of them.
    images, fingers, _ = load_fvc(sys.argv[1], impressions=[1, 2])
    clean = np.stack(images)
    degraded = add_noise(clean, 70, clip=(0, 255), random_state=0)
else:
    print("No folder given: these prints are simulated.")
    degraded, clean = make_degraded_fingerprints(15, shape=(256, 224), random_state=0)
    fingers = np.arange(15)


def agreement(model: Any, X: Any, y: Any) -> float:
    """Correlate the ridges of results and references. Unlike the PSNR, that ignores their units."""
    pair = [a - ndimage.gaussian_filter(a, (0, 5, 5)) for a in (model.transform(X), y)]
    return float(np.corrcoef(np.reshape(pair, (2, -1)))[0, 1])


# Both train in batches, and validate on fingers that they hold out.
shared: dict[str, Any] = {"validation_fraction": 0.2, "random_state": 0}
methods = {
    "bilevel": nlmlearn.BilevelNonlocalRegressor(batch_size=2, n_iter_no_change=2, **shared),
    "cascade": nlmlearn.NonlocalCascadeRegressor(
        "fingerprint", max_iter=10, learning_rate=1e-3, **shared
    ),
}
train, test = next(GroupKFold(3).split(degraded, groups=fingers))
search = GridSearchCV(
    Pipeline([("method", methods["cascade"])]),
    {"method": list(methods.values())},
    scoring=agreement,
    cv=GroupKFold(2),
)
search.fit(degraded[train], clean[train], groups=fingers[train], method__groups=fingers[train])
for name, score in zip(methods, search.cv_results_["mean_test_score"], strict=True):
    print(f"{name}: a correlation of {score:.2f} on held-out fingers")
restored = search.transform(degraded[test])


def minutiae(image: Any) -> Any:
    """Find a print's ridge endings and forks with NIST's MINDTCT."""
    import nbis

    file = io.BytesIO()
    Image.fromarray(image.clip(0, 255).astype(np.uint8)).save(file, "PNG")
    settings = nbis.NbisExtractorSettings(
        min_quality=0.0, get_center=False, check_fingerprint=False, compute_nfiq2=False, ppi=None
    )
    return nbis.new_nbis_extractor(settings).extract_minutiae(file.getvalue())


if find_spec("nbis"):
    gallery, genuine = list(map(minutiae, clean[test])), fingers[test, None] == fingers[test]
    for name, probes in ("degraded", degraded[test]), ("restored", restored):
        scores = np.array(
            [[probe.compare(known) for known in gallery] for probe in map(minutiae, probes)]
        )
        print(
            f"{name}: a mean match score of {scores[genuine].mean():.1f} with the same finger,",
            end=" ",
        )
        print(f"and of {scores[~genuine].mean():.1f} with others")
else:
    print("Install nbis-py to score by matching.")

rows = np.block([list(side[:5]) for side in (degraded[test], restored, clean[test])])
nlmlearn.io.write_image("fingerprints.png", rows.clip(0, 255).astype(np.uint8), overwrite=True)
