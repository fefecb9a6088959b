"""The cascade's layers against brute force, and their derivatives against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from reference import check_gradient

from nlmlearn._compat.cascades import SpectralCascade
from nlmlearn._compat.noise.models import Correlated
from nlmlearn._compat.noise.spectrum import Spectrum
from nlmlearn._compat.staged.design import StagedDesign
from nlmlearn._compat.staged.model import run_stages
from nlmlearn.cascade.design import Design
from nlmlearn.cascade.filters import analyse, ascend, convolve, descend, unfold
from nlmlearn.cascade.model import CascadeModel
from nlmlearn.execution.observation import Observation, run_whole
from nlmlearn.film.model import Film
from nlmlearn.noise.conditioning import trait_count
from nlmlearn.noise.models import Gaussian
from nlmlearn.noise.noise_map import NoiseMap
from nlmlearn.noise.spectrum import context_sizes
from nlmlearn.stages.image_noise import Whole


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


GREY = StagedDesign(((0, 1, 1), (0, 2, 2)), (1, 1), 16, 16, patch_radius=1, solver_tol=1e-13)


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
def test_every_parameter_of_format_1(design, shape, rng):
    image, probe = rng.normal(size=(2, *shape))
    parameters = rng.normal(0, 0.05, design.size)
    for stage in design.unpack(parameters):
        stage["mix"][:2] += 0.3
        stage["profile"][...] -= 1

    def value(vector):
        return np.vdot(run_stages(design, vector, image, differentiate=False)[0], probe)

    by_parameters = run_stages(design, parameters, image)[1](probe)
    for stage in design.unpack(np.arange(design.size)):
        for places in stage.values():
            mask = np.isin(np.arange(design.size), places)
            check_gradient(value, parameters, by_parameters, mask=mask, step=1e-6, rtol=1e-4)


def test_descend_and_ascend(rng):
    fine, coarse = bordered(rng, (2, 4, 6, 16)), bordered(rng, (2, 2, 3, 32))
    down, up = rng.normal(size=(2, 2, 16, 32)), rng.normal(size=(32, 2, 2, 16))
    quads = fine[:, 1:-1, 1:-1].reshape(2, 2, 2, 3, 2, 16)
    merged, back_down = descend(fine, down)
    np.testing.assert_allclose(merged[:, 1:-1, 1:-1], np.einsum("syaxbi,abio->syxo", quads, down))
    spread, back_up = ascend(coarse, up, fine)
    added = np.einsum("syxi,iabo->syaxbo", coarse[:, 1:-1, 1:-1], up)
    np.testing.assert_allclose(spread[:, 1:-1, 1:-1], (quads + added).reshape(2, 4, 6, 16))
    by_fine, by_down = back_down(coarse, 0 * fine)
    check_gradient(lambda x: np.vdot(descend(x, down)[0], coarse), fine, by_fine, mask=fine != 0)
    check_gradient(lambda w: np.vdot(descend(fine, w)[0], coarse), down, by_down)
    by_coarse, by_up = back_up(fine)
    check_gradient(
        lambda x: np.vdot(ascend(x, up, fine)[0], fine), coarse, by_coarse, mask=coarse != 0
    )
    check_gradient(lambda w: np.vdot(ascend(coarse, w, fine)[0], fine), up, by_up)


SMALL = Design((16, 16, 32), (1, 1, 1), (0, 2, 2), solver_tol=1e-13)


@pytest.mark.parametrize(
    ("changes", "shape"),
    [
        ({}, (1, 1, 19, 10)),
        ({}, (2, 1, 7, 6)),
        ({"channels": 3}, (3, 1, 8, 7)),
        ({"channels": 3}, (1, 1, 8, 7)),
        ({"search": (1, 1, 1), "slices": 3}, (1, 3, 6, 7)),
        ({"correlated": True}, (1, 2, 9, 10)),
        ({"correlated": True, "channels": 3}, (3, 1, 9, 10)),
        ({"correlated": True, "blind": True, "views": 4}, (1, 1, 9, 10)),
        ({"correlated": True, "blind": True, "channels": 3}, (3, 1, 9, 10)),
        ({"correlated": True, "blind": True, "search": (1, 1, 1), "slices": 3}, (1, 3, 6, 7)),
        ({"correlated": True, "blind": True, "film": True, "views": 2}, (1, 3, 9, 10)),
        ({"correlated": True, "blind": True, "film": True, "channels": 3}, (3, 2, 9, 10)),
    ],
    ids=str,
)
def test_every_cascade_parameter(changes, shape, rng):
    design, noise = replace(SMALL, **changes), Gaussian(2.0)
    image, probe = 2 * rng.normal(size=(2, *shape))
    image[:, 0, 3, 3] = np.nan
    if design.blind:
        curve, traits = np.array([[[-9, 9]], [[1, 3]]]), rng.normal(size=trait_count(shape[0]))
        placed = rng.normal(0, 0.3, (7, 7)), np.array([(0, 0.5), (1, 0.5)])
        noise = NoiseMap(*curve, traits, curve[0], "correlated", *placed)
    elif design.correlated:
        numbers = rng.normal(size=context_sizes(shape[0])[1])
        noise = Correlated(Spectrum(2.0, np.array([-1, 1]), np.array([0.6, 1.5]), numbers, -9, 9))
    parameters = rng.normal(0, 0.05, design.size)
    design.unpack(parameters)["guide_gain"][...] += 0.3
    design.unpack(parameters)["profile"][...] -= 1

    def run(vector):
        model = (SpectralCascade if isinstance(noise, Correlated) else CascadeModel)(design)
        model = Film(model) if design.film else model
        return run_whole(model, vector, Observation(image, Whole(noise)), True)

    by_parameters = run(parameters)[1](probe)
    for places in design.unpack(np.arange(design.size)).values():
        mask = np.isin(np.arange(design.size), places)
        check_gradient(
            lambda v: np.nansum(run(v)[0] * probe),
            parameters,
            by_parameters,
            mask=mask,
            step=1e-6,
            rtol=1e-4,
        )
