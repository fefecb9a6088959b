"""Every derivative against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from reference import check_gradient
from scipy import ndimage

from nlmlearn.layout import Layout
from nlmlearn.learning.losses import Dissimilarity, SquaredError, Sure, UserLoss
from nlmlearn.models.cascade import run_cascade
from nlmlearn.models.design import Design
from nlmlearn.models.elements import Elements
from nlmlearn.models.filters import analyse, convolve, unfold
from nlmlearn.models.paper import PaperModel
from nlmlearn.models.scene import Scene, run_scene
from nlmlearn.models.space import Space, Values
from nlmlearn.models.tgv import divergence, gradient
from nlmlearn.noise.models import Gaussian, GaussianMap, PoissonGaussian
from nlmlearn.quality import similarity

SHAPE, PATCH = (1, 13, 11), (0, 1, 1)
BOTH = ("fidelity", "kernel_weight")
MSE = SquaredError(255)


def check_paper_model(learn=BOTH, loss=MSE, noise=None, boundary="free", centre=0.0, nodes=None):
    rng, noise = np.random.default_rng(0), noise or Gaussian(15.0)
    clean = ndimage.gaussian_filter(rng.uniform(0, 255, (2, *SHAPE)), 1)
    scene = Scene(clean + rng.normal(0, 15, clean.shape), noise, target=clean)
    weight = 0.03 / noise.level**2
    start = Values(np.full((1, 1, 1, 1), 1.5), np.full((1, 1, 1), weight), centre * weight)
    space = Space(start, learn, PATCH, nodes and Elements(SHAPE, nodes))
    model = PaperModel(space, PATCH, (0, 2, 2), noise.level, boundary, 0.0, 1e-13, 1000)

    def assess(theta):
        return loss(lambda part: run_scene(model, theta, part, True), scene, 0)

    theta = rng.normal(0, 0.3, space.size)
    check_gradient(lambda t: assess(t).value, theta, assess(theta).gradient())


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
    ],
    ids=str,
)
def test_paper_parameters(options, boundary):
    check_paper_model(boundary=boundary, **options)


def quartic(result, clean):
    return np.sum((result - clean) ** 4), 4 * (result - clean) ** 3


@pytest.mark.parametrize("loss", [Dissimilarity(255), Sure(255), UserLoss(quartic, Layout(2, -1))])
def test_losses(loss):
    check_paper_model(loss=loss)


@pytest.mark.parametrize(
    "noise",
    [
        PoissonGaussian(np.array([1.5, 2.0]), np.array([9.0, -4.0])),
        GaussianMap(np.linspace(5, 25, 143).reshape(1, *SHAPE), 15.0),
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
    start = Values(np.full((1, 1, 1, 1), 2.0), np.ones((1, 1, 1)))
    space = Space(start, ["fidelity_map"], PATCH, Elements(SHAPE, (1, 5, 4)))
    theta = rng.normal(size=space.size)
    check_gradient(lambda t: space.penalty(t, 0.3)[0], theta, space.penalty(theta, 0.3)[1])


def test_the_h1_matrix_integrates_a_plane_exactly_and_has_an_inverse(rng):
    elements = Elements((1, 13, 7), (1, 4, 3))
    plane = np.add.outer(2 * np.linspace(0, 12, 4), np.ones(3)).ravel()  # 1 + 2y on [0, 12]
    assert plane @ elements.apply(plane) == pytest.approx(1 + 2 * 12 + 4 * 12**2 / 3 + 2**2)
    np.testing.assert_allclose(elements.interpolate(plane)[0, :, 4], 1 + 2 * np.arange(13))
    start = Values(np.ones((1, 1, 1, 1)), np.ones((1, 1, 1)))
    space = Space(start, ["fidelity_map", "patch_weights"], PATCH, elements)
    vector = rng.normal(size=space.size)
    np.testing.assert_allclose(space.solve(space.apply(vector)), vector)


def test_tgv_operators_are_adjoint(rng):
    field, flow, axes = (
        rng.normal(size=(2, 4, 5, 6)),
        rng.normal(size=(3, 2, 4, 5, 6)),
        [-3, -2, -1],
    )
    assert np.vdot(gradient(field, axes), flow) == pytest.approx(
        -np.vdot(field, divergence(flow, axes))
    )


def bordered(rng, shape):
    return np.pad(rng.normal(size=shape), [(0, 0), (1, 1), (1, 1), (0, 0)])


def test_convolve(rng):
    features, probe = bordered(rng, (2, 4, 5, 16)), bordered(rng, (2, 4, 5, 32))
    weights, bias = rng.normal(size=(3, 3, 16, 32)), rng.normal(size=32)
    out, pullback = convolve(features, weights, bias, rectify=True)
    terms = (features[:, y : y + 4, x : x + 5] @ weights[y, x] for y, x in np.ndindex(3, 3))
    np.testing.assert_allclose(out[:, 1:-1, 1:-1], (sum(terms) + bias).clip(0), atol=1e-12)

    def value(*arguments):
        return np.vdot(convolve(*arguments, rectify=True)[0], probe)

    by_features, by_weights, by_bias = pullback(probe)
    check_gradient(lambda x: value(x, weights, bias), features, by_features, mask=features != 0)
    check_gradient(lambda x: value(features, x, bias), weights, by_weights)
    check_gradient(lambda x: value(features, weights, x), bias, by_bias)


def test_analyse_and_unfold(rng):
    images, weights = rng.normal(size=(2, 2, 3, 7, 6)), rng.normal(size=(2, 3, 6, 6, 16))
    probe = rng.normal(size=(2, 4, 3, 7, 6))

    def value(images, weights):
        return np.vdot(unfold(analyse(images, weights, None)[0], (3, 7, 6))[0], probe)

    features, back_analyse = analyse(images, weights, None)
    by_images, by_weights = back_analyse(unfold(features, (3, 7, 6))[1](probe), True)
    check_gradient(lambda x: value(x, weights), images, by_images)
    check_gradient(lambda x: value(images, x), weights, by_weights)
    assert value(images + 100, weights) == pytest.approx(value(images, weights))


GREY = Design(((0, 1, 1), (0, 2, 2)), (1, 1), 16, 16, patch_radius=1, solver_tol=1e-13)


@pytest.mark.parametrize(
    ("design", "shape"),
    [
        (GREY, (1, 1, 9, 10)),
        (GREY, (2, 1, 7, 6)),
        (replace(GREY, channels=3), (3, 1, 8, 7)),
        (replace(GREY, search=((1, 1, 1), (1, 2, 2)), slices=3), (1, 3, 6, 7)),
    ],
    ids=["grey", "two channels", "colour", "volume"],
)
def test_every_cascade_parameter(design, shape, rng):
    image, probe = rng.normal(size=(2, *shape))
    parameters = rng.normal(0, 0.05, design.size)
    for stage in design.unpack(parameters):
        stage["mix"][:2] += 0.3
        stage["profile"][...] -= 1

    def value(vector):
        return np.vdot(run_cascade(design, vector, image, differentiate=False)[0], probe)

    by_parameters = run_cascade(design, parameters, image)[1](probe)
    for stage in design.unpack(np.arange(design.size)):
        for places in stage.values():
            mask = np.isin(np.arange(design.size), places)
            check_gradient(value, parameters, by_parameters, mask=mask, step=1e-6, rtol=1e-4)
