"""Assembly, products and the solver against dense matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import dense_laplacian, dense_solve, solve

from nlmlearn import NonlocalDenoiser

BOUNDARIES = ["free", "zero"]


@pytest.fixture
def image(pair):
    return pair[0][60:77, 70:83].astype(float)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("threshold", [0, 0.05])
@pytest.mark.parametrize(("tol", "atol"), [(1e-10, 1e-5), (1e-5, 5e-3), (1e-4, 0.1)])
def test_matches_a_dense_solve(image, boundary, threshold, tol, atol):
    options = {"boundary": boundary, "threshold": threshold}
    expected = dense_solve(image[None], 0.7, 1e-4, 2, 3, **options)[0]
    assert np.abs(expected - image).mean() > 5
    result = solve(image, 0.7, 1e-4, 2, 3, solver_tol=tol, **options)
    np.testing.assert_allclose(result, expected, atol=atol, rtol=0)


@given(
    st.lists(
        st.tuples(st.integers(1, 5), st.integers(0, 3), st.integers(0, 2)), min_size=1, max_size=3
    ),
    st.integers(1, 3),
    st.sampled_from(BOUNDARIES),
)
def test_any_geometry_matches_a_dense_solve(axes, channels, boundary):
    shape, patch, search = zip(*axes, strict=True)
    image = np.random.default_rng(0).uniform(0, 255, (channels, *shape))
    weight = 1e-4 / channels / np.prod(2 * np.array(patch) + 1)
    expected = dense_solve(image, 0.5, weight, patch, search, boundary=boundary)
    options = {"boundary": boundary, "channel_axis": 0, "spatial_ndim": len(shape)}
    result = solve(image, 0.5, weight, patch, search, **options)
    np.testing.assert_allclose(result, expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_maps_patch_weights_and_guides_match_a_dense_solve(image, rng, boundary):
    fidelity, weights = rng.uniform(0.1, 3, image.shape), rng.uniform(0, 3e-4, (3, 3))
    guide = image + rng.normal(0, 10, image.shape)
    expected = dense_solve(image[None], fidelity, weights, 1, 2, boundary, guide=guide[None])
    result = solve(image, fidelity, weights, 1, 2, guide, boundary=boundary)
    np.testing.assert_allclose(result, expected[0], atol=1e-5, rtol=0)


def test_the_other_kernels_match_a_dense_solve(image):
    result = solve(image, 1.0, 1e-3, 2, 2, kernel="yaroslavsky")
    np.testing.assert_allclose(result, dense_solve(image[None], 1.0, 1e-3, 0, 2)[0], atol=1e-5)
    result = solve(image, 1.0, (4e-4, 5e-5), 1, 2, kernel="combined")
    expected = dense_solve(image[None], 1.0, 5e-5, 1, 2, centre=4e-4)
    np.testing.assert_allclose(result, expected[0], atol=1e-5)


def test_an_image_of_many_blocks_satisfies_its_equations(rng):
    image = rng.normal(100, 20, (230, 350))
    result = solve(image, 2.0, 1e-4, 1, 2, n_threads=2)
    for y, x in rng.integers(0, [223, 343], (40, 2)):
        window = np.s_[y : y + 7, x : x + 7]
        row = dense_laplacian(image[None, *window], 1e-4, 1, 2)[24]
        change = 2.0 * (result - image)[y + 3, x + 3]
        assert row @ result[window].ravel() + change == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_exported_operators(image, rng, boundary):
    model = NonlocalDenoiser(0.7, 1e-4, search_radius=2, boundary=boundary).fit(image)
    expected = dense_laplacian(image[None], 1e-4, 1, 2, boundary) + 0.7 * np.eye(image.size)
    np.testing.assert_allclose(model.operator(image, sparse=True).toarray(), expected, atol=1e-10)
    vector = rng.normal(size=image.size)
    np.testing.assert_allclose(model.operator(image) @ vector, expected @ vector, atol=1e-9)
