"""Learn to denoise fingerprints, and write fingerprints.png.

Give an FVC database's folder, such as fvc2000/DB3_B. Without one the prints are synthetic.
"""

import sys

import numpy as np
from sklearn.model_selection import GroupKFold

from nlmlearn import BilevelNonlocalRegressor, NonlocalCascadeRegressor, plot
from nlmlearn.datasets import add_noise, load_fvc, make_synthetic_fingerprints

if sys.argv[1:]:
    images, fingers, _ = load_fvc(sys.argv[1], shape=(203, 190))
    clean = np.stack(images)
else:
    print("No folder given: these prints are synthetic.")
    clean, fingers = make_synthetic_fingerprints(10, random_state=0)[1], np.arange(10)
noisy = add_noise(clean, 32, clip=(0, 255), random_state=0)

# No finger is on both sides of the split.
train, test = next(GroupKFold(5).split(noisy, groups=fingers))
results = {"noisy": noisy[test[0]]}
for name, model in {
    "bilevel": BilevelNonlocalRegressor(),
    "cascade": NonlocalCascadeRegressor("fast", max_iter=200, random_state=0),
}.items():
    model.fit(noisy[train], clean[train])
    print(f"{name}: {model.score(noisy[test], clean[test]):.2f} dB on held-out fingers")
    results[name] = model.transform(noisy[test[0]])
plot.comparison(results, clean[test[0]]).savefig("fingerprints.png", dpi=80)
