"""The kernels that fuse several passes over an image, each beside its plain NumPy reference."""

import gc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view

from nlmlearn.cascade.design import LARGEST_FEATURE
from nlmlearn.cascade.filters import unfold
from nlmlearn.cascade.network import condition
from nlmlearn.graph.assembly import Affinity, Assembly
from nlmlearn.graph.grid import grid_for
from nlmlearn.graph.laplacian import Product, multiply_range
from nlmlearn.learning.pairs.comparison import block_means, blocks
from nlmlearn.noise import validity
from nlmlearn.noise.noise_map import relative_variance, segments
from nlmlearn.runtime import panels, winograd
from nlmlearn.runtime.matmul import product

SIDES = st.tuples(st.integers(1, 3), st.integers(1, 30), st.integers(1, 30))


@given(SIDES, st.booleans(), st.booleans())
def test_conditioning_scales_clips_and_adds_maps(shape, scaled, by_slice):
    rng, border = np.random.default_rng(0), [(0, 0), (1, 1), (1, 1), (0, 0)]
    inner, maps = 30 * rng.normal(size=(*shape, 32)), rng.normal(size=(4, *shape))
    weights, biases = rng.normal(size=(4, 32)), rng.normal(size=(shape[0] if by_slice else 1, 32))
    scales, features = (
        rng.uniform(0.5, 2, shape) if scaled else np.ones(shape),
        np.pad(inner, border),
    )
    condition(features, scales if scaled else None, maps, weights, biases)
    expected = np.clip(inner * scales[..., None], -LARGEST_FEATURE, LARGEST_FEATURE)
    expected += np.einsum("mzyx,mk->zyxk", maps, weights) + biases[:, None, None]
    np.testing.assert_allclose(features, np.pad(expected, border), atol=1e-12)


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_the_variance_is_linear_between_the_knots(scale, rng):
    knots, deviations = np.sort(rng.uniform(0, 100, 8)), rng.uniform(1, 9, 8)
    image = rng.uniform(-20, 120, (1, 1, 9, 7))
    table = segments(scale * knots, scale * deviations)
    found = relative_variance((scale * image).astype(np.float32), table, 4 * scale**2)
    np.testing.assert_allclose(found, np.interp(image, knots, deviations**2) / 4, rtol=1e-4)


@given(SIDES)
def test_a_paired_product_is_two_single_ones(shape):
    rng, grid = np.random.default_rng(0), grid_for(shape, (1, 3, 3), (0, 0, 0))
    affinity = Affinity([np.ones((1, 1, 1))])
    laplacian = Assembly(grid, rng.normal(size=(1, *shape)), affinity, np.float64).laplacian
    diagonals, vectors = (grid.flatten(rng.normal(size=(2, *shape)), float) for _ in range(2))
    outs = []
    for groups in [(0, grid.size)], [(0,), (grid.size,)]:
        product, sums = Product(diagonals, vectors, grid.zeros(2, float)), np.zeros(2)
        for c, starts in enumerate(groups):
            own = sums[c : c + len(starts)]
            multiply_range(laplacian.graph, laplacian.span, product, starts, vectors[0, :0], own)
        np.testing.assert_allclose(sums, (product.out * vectors).sum(axis=1), atol=1e-9)
        outs.append(product.out)
    assert outs[0].any()
    np.testing.assert_allclose(*outs, atol=1e-13)


@pytest.mark.parametrize("channels", [1, 2, 3])
def test_a_chequer_joins_near_neighbours_and_every_other_offset_of_the_disc(channels, rng):
    guide, vectors = rng.normal(size=(1, 1, 9, 11)), rng.normal(size=(channels, 1, 9, 11))
    grid = grid_for((1, 9, 11), (0, 4, 4), (0, 0, 0), window="chequer")
    laplacian = Assembly(grid, guide, Affinity([np.ones((1, 1, 1))]), np.float64).laplacian
    dy, dx = (np.abs(np.subtract.outer(a, a)) for a in np.indices((9, 11)).reshape(2, -1))
    joined = (np.hypot(dy, dx) <= 4.25) & ((dy + dx == 1) | ((dy + dx) % 2 == 0))
    weights = joined * np.exp(-(np.subtract.outer(guide.ravel(), guide.ravel()) ** 2))
    expected = vectors.reshape(channels, -1) @ (np.diag(weights.sum(axis=1)) - weights)
    found = grid.image(laplacian.times(grid.flatten(vectors, float)))
    np.testing.assert_allclose(found.reshape(channels, -1), expected, atol=1e-10)


@given(SIDES, st.integers(0, 30))
def test_no_constant_box_escapes_the_quick_search(shape, seed):
    rng = np.random.default_rng(seed)
    image = rng.integers(4, size=(2, *shape))
    (y, x), (height, width) = rng.integers(shape[1:]), [(5, 5), (1, 25), (25, 1), (4, 5)][seed % 4]
    image[:, -1, y : y + height, x : x + width] = 9
    boxes = [box for box in ((5, 5), (1, 25), (25, 1)) if np.all(np.less_equal(box, shape[1:]))]
    spans = (np.ptp(sliding_window_view(image, box, (2, 3)), (4, 5)).max(axis=0) for box in boxes)
    expected = any((span == 0).any() for span in spans)
    assert (validity.constant_regions(image) is not None) == expected


@pytest.mark.parametrize(("gain", "intercept"), [(0, 4), (2, 1), (2, -30)])
def test_suspects_lie_far_beyond_two_opposite_neighbours(gain, intercept, rng):
    framed = np.pad(30 + 9 * rng.standard_t(2, (1, 40, 30)), [(0, 0), (1, 1), (1, 1)], "constant")
    framed[(framed == 0) | (rng.random(framed.shape) < 0.03)] = np.nan
    flat, expected = framed.ravel(), np.zeros(framed.size, bool)
    raised = flat + 8 * (0.7 if gain else 1) * np.sqrt((gain * flat + intercept).clip(0) + gain**2)
    for step in 1, 31, 32, 33:
        rises, falls = ~(flat[step:] <= raised[:-step]), ~(flat[:-step] <= raised[step:])
        expected[step:-step] |= (rises[:-step] & falls[step:]) | (falls[:-step] & rises[step:])
    found = validity._suspects(framed, gain, intercept, 8)
    np.testing.assert_array_equal(found, np.flatnonzero(expected & ~np.isnan(flat)))
    assert len(found) > 10


@given(SIDES, st.integers(0, 4), st.integers(0, 4))
def test_block_means_are_those_of_the_shifted_product(shape, down, across):
    image = np.random.default_rng(0).normal(size=np.add(shape, (0, down, across)))
    first, second = image[:, down:, across:], image[:, : shape[1], : shape[2]]
    expected = blocks(first * second).mean(axis=(1, 2))
    np.testing.assert_allclose(
        block_means(image, first, (down, across, 0, 0)), expected, atol=1e-13
    )


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("width", [5, 16])
def test_a_product_takes_either_order(order, width, rng):
    left, right = rng.normal(size=(13, 7)), rng.normal(size=(7, width))
    np.testing.assert_allclose(
        product(left.copy(order), right.copy(order)), left @ right, atol=1e-5
    )


def test_only_read_only_filters_stay_transformed_and_only_while_they_live(rng):
    vector = rng.normal(size=9 * 16 * 16)

    def transformed():
        return panels.prepared(
            winograd._transformed, vector.reshape(3, 3, 16, 16), float, 16, False
        )

    assert transformed() is not transformed()
    vector.flags.writeable, key = False, id(vector)
    assert transformed() is transformed() and key in panels._kept
    vector = None
    gc.collect()
    assert key not in panels._kept


@given(SIDES, st.integers(1, 4))
def test_the_first_product_also_gives_the_degrees(shape, channels):
    rng, grid = np.random.default_rng(0), grid_for(shape, (1, 2, 2), (0, 0, 0))
    guides, vectors = rng.normal(size=(1, *shape)), rng.normal(size=(channels, *shape))
    laplacian = Assembly(grid, guides, Affinity([np.ones((1, 1, 1))]), np.float64).laplacian
    products = grid.image(laplacian.times(grid.flatten(vectors, float)))
    window = [(0, 0), (1, 1), (2, 2), (2, 2)]
    others, neighbours = (
        sliding_window_view(np.pad(a, window, constant_values=fill), (3, 5, 5), (1, 2, 3))
        for a, fill in ((guides, np.inf), (vectors, 0))
    )
    weights, axes = np.exp(-((others - guides[..., None, None, None]) ** 2)), (4, 5, 6)
    expected = (weights * (vectors[..., None, None, None] - neighbours)).sum(axes)
    np.testing.assert_allclose(products, expected, atol=1e-10)
    np.testing.assert_allclose(
        grid.image(laplacian.degree[None]), weights.sum(axes) - 1, atol=1e-10
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("columns", [3, 21])
def test_unfolding_puts_four_features_in_the_pixels_of_their_cell(dtype, columns, rng):
    inner = rng.normal(size=(2, 5, columns, 16)).astype(dtype)
    features = np.pad(inner, [(0, 0), (1, 1), (1, 1), (0, 0)])
    images, pullback = unfold(features, (2, 10, 2 * columns))
    expected = inner.reshape(2, 5, columns, 4, 2, 2).transpose(3, 0, 1, 4, 2, 5)
    np.testing.assert_array_equal(images[0], expected.reshape(4, 2, 10, -1))
    np.testing.assert_array_equal(pullback(images), features)
