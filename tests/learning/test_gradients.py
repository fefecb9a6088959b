"""Derivatives from a loss to the paper's parameters, against finite differences."""

import numpy as np
import pytest
from reference import check_gradient
from scipy import ndimage

from nlmlearn._compat.noise.models import Rician
from nlmlearn.execution.layout import Layout
from nlmlearn.execution.observation import Observation, run_whole
from nlmlearn.learning.losses import Dissimilarity, SquaredError, Sure, UserLoss, assess
from nlmlearn.learning.quality import similarity
from nlmlearn.noise.counts import FewCounts
from nlmlearn.noise.models import Gaussian, GaussianMap, Noise, PoissonGaussian
from nlmlearn.paper.converter import suggested_pass
from nlmlearn.paper.elements import Elements
from nlmlearn.paper.kernel import KernelOptions
from nlmlearn.paper.model import PaperModel
from nlmlearn.paper.parameters import EXTRAS, PassParameters, moved_by, ready_to_learn
from nlmlearn.paper.parametrisation import JointParametrisation, LogParametrisation
from nlmlearn.stages.channel_groups import Apart
from nlmlearn.stages.image_noise import Whole
from nlmlearn.stages.mosaic import Mosaic

SHAPE, PATCH = (1, 13, 11), (0, 1, 1)
MIXING = moved_by(["mixing"])
ALL = ("fidelity", "patch_weights", "mixing", *EXTRAS)
BOTH = ("fidelity", "kernel_weight")
MSE = SquaredError(255)


def check_paper_model(
    learn=BOTH, loss=MSE, noise=None, boundary="free", centre=0.0, nodes=None, passes=1, holes=0.0
):
    rng, noise = np.random.default_rng(0), noise or Gaussian(15.0)
    noise = Whole(noise) if isinstance(noise, Noise) else noise
    clean = ndimage.gaussian_filter(rng.uniform(0, 255, (2, *SHAPE)), 1)
    noisy = np.where(rng.random(SHAPE) < holes, np.nan, clean + rng.normal(0, 15, clean.shape))
    scene, weight = Observation(noisy, noise, target=clean), 0.03 / noise.level**2
    start = PassParameters(np.full((1, 1, 1, 1), 1.5), np.full((1, 1, 1), weight), centre * weight)
    start = start._replace(patch_radius=PATCH, search_radius=(0, 2, 2))
    starts = [start, *(suggested_pass(start, i, passes) for i in range(1, passes))]
    elements = nodes and Elements(SHAPE, nodes)
    space = JointParametrisation(
        [LogParametrisation(ready_to_learn(values, learn), learn, elements) for values in starts]
    )
    model = PaperModel(space, KernelOptions(boundary), noise.level, 1e-13, 1000)

    def assessed(theta):
        return assess(loss, lambda part: run_whole(model, theta, part, True), scene, 0)

    theta = rng.normal(0, 0.3, space.size)
    check_gradient(lambda t: assessed(t).value, theta, assessed(theta).gradient())


@pytest.mark.parametrize("boundary", ["free", "zero"])
@pytest.mark.parametrize(
    "options",
    [
        {"learn": ("fidelity",)},
        {"learn": ("kernel_weight",)},
        {"learn": BOTH, "centre": 2.0},
        {"learn": ("patch_weights",)},
        {"learn": ("fidelity_map",), "nodes": SHAPE},
        {"learn": ("fidelity_map", "patch_weights"), "nodes": (1, 4, 3)},
        *({"learn": (name,)} for name in EXTRAS if name not in MIXING),
        {"learn": ("mixing",)},
        {"learn": ("patch_profile",)},
        {"learn": ("mixing",), "passes": 2},
        {"learn": ALL},
        {"learn": ALL, "passes": 3},
        {"learn": ALL, "passes": 2, "holes": 0.1},
        {"learn": (*BOTH, "offset_weights", "edge_blur"), "centre": 2.0, "passes": 2},
    ],
    ids=str,
)
def test_paper_parameters(options, boundary):
    check_paper_model(boundary=boundary, **options)


def quartic(result, clean):
    return np.sum((result - clean) ** 4), 4 * (result - clean) ** 3


@pytest.mark.parametrize("loss", [Dissimilarity(255), Sure(255), UserLoss(quartic, Layout(2, -1))])
@pytest.mark.parametrize("options", [{}, {"learn": ALL, "passes": 2}, {"holes": 0.1}], ids=str)
def test_losses(loss, options):
    check_paper_model(loss=loss, **options)


@pytest.mark.parametrize(
    "noise",
    [
        PoissonGaussian(np.array([1.5, 2.0]), np.array([9.0, -4.0])),
        GaussianMap(np.linspace(5, 25, 143).reshape(1, *SHAPE), 15.0),
        Gaussian(15.0, np.array([0.6, 1.3])),
        Rician(15.0, 90.0),
        FewCounts(np.array([300.0, 900.0]), np.array([0.0, 0.0])),
        Apart((Whole(Gaussian(10.0)), Whole(Gaussian(20.0)))),
        Mosaic((Whole(Gaussian(15.0)),)),
    ],
)
def test_noise_models(noise):
    check_paper_model(noise=noise)


@pytest.mark.parametrize("shape", [(1, 1, 12, 9), (2, 8, 9, 4), (1, 1, 1, 20)])
def test_ssim(shape, rng):
    clean, image = rng.uniform(0, 255, (2, *shape))
    by_image = similarity(clean, image, 255, gradient=True)[1]
    check_gradient(lambda x: similarity(clean, x, 255)[0], image, by_image, step=1e-3)


def test_the_h1_penalty(rng):
    start = PassParameters(np.full((1, 1, 1, 1), 2.0), np.ones((1, 1, 1)))
    space = LogParametrisation(start, ["fidelity_map"], Elements(SHAPE, (1, 5, 4)))
    theta = rng.normal(size=space.size)
    check_gradient(lambda t: space.penalty(t, 0.3)[0], theta, space.penalty(theta, 0.3)[1])


def test_the_h1_matrix_integrates_a_plane_exactly_and_has_an_inverse(rng):
    elements = Elements((1, 13, 7), (1, 4, 3))
    plane = np.add.outer(2 * np.linspace(0, 12, 4), np.ones(3)).ravel()  # 1 + 2y on [0, 12]
    assert plane @ elements.apply(plane) == pytest.approx(1 + 2 * 12 + 4 * 12**2 / 3 + 2**2)
    np.testing.assert_allclose(elements.interpolate(plane)[0, :, 4], 1 + 2 * np.arange(13))
    start = PassParameters(np.ones((1, 1, 1, 1)), np.ones((1, 1, 1)))
    space = LogParametrisation(
        start._replace(patch_radius=PATCH), ["fidelity_map", "patch_weights"], elements
    )
    vector = rng.normal(size=space.size)
    np.testing.assert_allclose(space.solve(space.apply(vector)), vector)
