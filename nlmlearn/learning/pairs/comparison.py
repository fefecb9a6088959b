"""Statistics of a noisy image beside its reference.

Images are (z, y, x) float64 arrays, with NaN where there is no data. Errors are taken from sums
over blocks, so they hold for noise that is correlated between neighbours, skewed, or uneven.
"""

import numpy as np

from nlmlearn._types import Array
from nlmlearn.noise.spectrum import cosines
from nlmlearn.runtime.jit import kernel
from nlmlearn.runtime.separable import gaussian
from nlmlearn.stages.inpainting import interpolated

#: Standard errors by which evidence must exceed chance. Searches try many candidates.
SIGNIFICANT = 5.0
_BLOCK_SIDE = 8  # Pixels.
_LAGS = ((3, 3), (3, -3), (4, 4), (4, -4), (6, 6), (6, -6))  # Diagonal, since stripes are noise.
_FEWEST_BLOCKS = 24  # With fewer, a standard error cannot be estimated.
_DETAIL = 1.5  # Pixels: the width of the blur that takes away a reference's fine detail.


def _grid(image: Array) -> tuple[int, int, int, int, int]:
    """Return the slices, the rows of blocks and their height, and the columns and their width."""
    depth, rows, columns = image.shape
    height = min(rows, _BLOCK_SIDE)
    width = min(columns, _BLOCK_SIDE**2 // height)
    return depth, rows // height, height, columns // width, width


def _in_grid(image: Array) -> Array:
    """View an image with the axes of its :func:`_grid`; what is left over is dropped."""
    _, rows, height, columns, width = shape = _grid(image)
    return image[:, : rows * height, : columns * width].reshape(shape)


def blocks(image: Array) -> Array:
    """Cut an image into (blocks, y, x) of about 64 pixels; what is left over is dropped."""
    grid = _in_grid(image).swapaxes(2, 3)
    return grid.reshape(-1, *grid.shape[3:])


def _block_sums(image: Array) -> Array:
    lines = np.einsum("zrycx->zrcx", _in_grid(image))
    return np.asarray(np.einsum("bx->b", lines.reshape(-1, lines.shape[3])))


@kernel
def _add_products(image: Array, corners: Array, height: int, out: Array) -> None:
    for z in range(len(out)):
        for y in range(out.shape[1] * height):
            sums = out[z, y // height]
            mine = image[z, y + corners[0], corners[1] :]
            theirs = image[z, y + corners[2], corners[3] :]
            for x in range(len(sums)):
                sums[x] += mine[x] * theirs[x]


def block_means(image: Array, window: Array, corners: tuple[int, int, int, int]) -> Array:
    """Return the mean product of two parts of a C-contiguous image, in each of their blocks.

    The parts have the shape of ``window``, and ``corners`` holds the first (y, x) of each.
    """
    depth, rows, height, columns, width = _grid(window)
    sums = np.zeros((depth, rows, columns * width))
    _add_products(image, np.array(corners), height, sums)
    return np.asarray(np.einsum("bx->b", sums.reshape(-1, width)) / (height * width))


def _to_diagonal_neighbour(image: Array) -> int:
    """Return the difference in index between diagonally adjacent :func:`blocks`."""
    return 1 + int(image.shape[2] // _BLOCK_SIDE * (image.shape[1] >= 2 * _BLOCK_SIDE))


def _whole_blocks(*images: Array) -> list[Array]:
    """Return the blocks in which all the images have mostly data; holes take their block's mean."""
    if not any(np.isnan(image.min()) for image in images):
        return list(map(blocks, images))
    holes = blocks(np.isnan(sum(images)))
    kept = holes.mean(axis=(1, 2)) < 0.3
    cut = [blocks(image)[kept] for image in images]
    for part in cut:
        means = part.mean(axis=(1, 2), keepdims=True, where=~holes[kept])
        np.copyto(part, means, where=holes[kept])
    return cut


def _without_nan(image: Array) -> Array:
    return np.nan_to_num(image) if np.isnan(image.min()) else image


def significance(terms: Array, by_chance: Array) -> float:
    """Return the z-score of the sum of ``terms``, with a standard error from ``by_chance``."""
    total, sums = (_block_sums(_without_nan(a)) for a in (terms, by_chance))
    if len(sums) < _FEWEST_BLOCKS or not total.any():
        return 0.0
    error = float(np.sqrt(len(sums) * sums.var()))
    return float(total.sum()) / error if error else float(np.sign(total.sum()) * np.inf)


def _by_chance(products: Array) -> float:
    """Estimate the standard error of a sum from its negative terms, which are due to chance."""
    return float(np.sqrt(2 * np.sum(np.minimum(products, 0) ** 2)))


def own_structure(image: Array) -> float:
    """Return a lower bound on the share of an image's variance that is not noise.

    It is the strongest correlation of pixels some way apart. Blocks may differ in its sign, as
    those of curved ridges do, so each block's is multiplied by that of its diagonal neighbour.
    """
    mean = np.nanmean(image) if np.isnan(image.min()) else image.mean()
    centred, found = np.ascontiguousarray(_without_nan(image - mean), float), 0.0
    (rows, columns), mirrored = image.shape[1:], centred[..., ::-1].copy()
    for down, across in _LAGS:
        down, step, turned = down * (rows > 1), abs(across), centred if across > 0 else mirrored
        if down >= rows or step >= columns:
            continue
        first = turned[:, down:, step:]
        shared = block_means(turned, first, (down, step, 0, 0))
        if len(shared) >= _FEWEST_BLOCKS:
            variance, gap = (
                block_means(turned, first, (down, step) * 2),
                _to_diagonal_neighbour(first),
            )
            products = shared[gap:] * shared[:-gap]
            excess = products.sum() - 3 * _by_chance(products)
            found = max(found, excess / (variance[gap:] @ variance[:-gap] or 1))
    return float(np.sqrt(found))


def _fine_detail(image: Array) -> Array:
    holes = np.isnan(image[None])
    filled = interpolated(image[None], holes)[0] if holes.any() else image
    return np.asarray(image - gaussian(filled, _DETAIL, 4))


def _mean_products(first: Array, second: Array) -> Array:
    return np.asarray(np.einsum("byx,byx->b", first, second) / first[0].size)


def _unshared_detail(noisy: Array, reference: Array) -> float:
    """Return the squared difference that is due to unshared detail, as after a blur or a warp.

    Noise resembles such detail, so its share is measured in smooth blocks. It is scaled by the
    noisy image's finest grain, which is stronger wherever the noise is, as in bright regions.
    """
    first, second, *details = _whole_blocks(
        noisy, reference, -_fine_detail(noisy), _fine_detail(reference)
    )
    if len(first) < _FEWEST_BLOCKS or first.shape[2] < 3:
        return 0.0
    difference = second - first
    difference -= difference.mean(axis=(1, 2), keepdims=True)
    variance, *owns = (_mean_products(difference, other) for other in (difference, *details))
    # Of all mixtures of the two images, this one's noise is uncorrelated with their difference.
    mixture = second - np.clip(owns[1].sum() / (variance.sum() or 1), 0, 1) * difference
    mixture -= mixture.mean(axis=(1, 2), keepdims=True)
    calm = np.argsort(_mean_products(mixture, mixture))[: len(first) // 3]
    grain = np.diff(np.diff(first, 2), 2 * (first.shape[1] > 2), 1)
    grain = _mean_products(grain, grain)
    usual, parts = grain[calm].sum() or np.inf, []
    for own, detail in zip(owns, details, strict=True):
        share = own[calm].sum() / usual
        chance = np.linalg.norm(own[calm] - share * grain[calm]) / usual
        excess = max(own.mean() - (share + 3 * chance) * grain.mean(), 0)
        parts.append(excess**2 / (_mean_products(detail, detail).mean() or np.inf))
    # A blur leaves the reference's detail, and a warp both images'. The noisy one's alone is noise.
    return float(parts[1] + min(parts))


def structure_between(noisy: Array, reference: Array) -> float:
    """Return the part of two images' mean squared difference that is not noise.

    Noise is unrelated between pixels that lie some way apart, and unrelated to the scene's detail.
    Blur, warps, shading and other scenes are not.
    """
    difference = noisy - reference
    if np.isnan(difference).all():
        return 0.0
    share = own_structure(difference)
    distant = share * float(np.nanvar(difference)) if share else 0.0
    return max(distant, _unshared_detail(noisy, reference))


def noise_shares(noisy: Array, reference: Array) -> tuple[float, float]:
    """Compare the finest detail of the calmest blocks, where there is little but noise.

    Return an upper bound on the noisy image's share of the noise between the two, and a lower bound
    on the share of its own noise that the reference holds too.
    """
    cut = _whole_blocks(noisy, reference)
    difference = cut[0] - cut[1]
    varies = (difference != difference[:, :1, :1]).any(axis=(1, 2))
    if cut[0].shape[1:] != (_BLOCK_SIDE, _BLOCK_SIDE) or varies.sum() < 2 * _FEWEST_BLOCKS:
        return 1.0, 0.0
    unit = float(np.ptp(cut[0])) + float(np.ptp(cut[1])) or 1.0  # The cosines are float32.
    first, second = (cosines(part[varies, None] / unit)[:, 0].astype(float) for part in cut)
    frequency = np.add.outer(np.arange(_BLOCK_SIDE), np.arange(_BLOCK_SIDE)).ravel()
    fine, coarse = frequency >= _BLOCK_SIDE, (frequency > 0) & (frequency < _BLOCK_SIDE)
    calm = np.argsort(np.sum((first**2 + second**2)[:, coarse], axis=1))[: len(first) // 4]
    mine, theirs = first[calm][:, fine], second[calm][:, fine]
    own, shared = np.mean(mine**2), np.mean(mine * theirs, axis=1)
    least = shared.mean() - 2 * shared.std() / np.sqrt(len(shared))
    between = np.mean((mine - theirs) ** 2)
    share = (own - least) / between if between else 1.0
    return float(share), float(least / (own or np.inf))
