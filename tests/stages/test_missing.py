"""Missing pixels, constant regions, extreme contrast, little light, channels and mosaics."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage import data
from skimage.restoration import inpaint_biharmonic

from nlmlearn import BilevelNonlocalRegressor as Bilevel
from nlmlearn import MosaicWarning, NonlocalDenoiser, denoise, estimate_noise
from nlmlearn import NonlocalCascadeRegressor as Cascade
from nlmlearn.noise.validity import ISOLATED, constant_regions, hot_pixels

PHOTO = data.camera()[60:188, 170:298].astype(float)
NOISY = PHOTO + np.random.default_rng(0).normal(0, 15, PHOTO.shape)
Y, X = np.indices(PHOTO.shape)
SENSOR = {"noise_model": "poisson-gaussian"}


def decibels(image, truth=PHOTO, where=...):
    return 10 * np.log10(255**2 / np.mean((np.ma.getdata(image) - truth)[where] ** 2))


def quick(image, clean=None, **options):
    return denoise(image, preset="fast", **options)


def tiled(image, clean=None, **options):
    return quick(image, max_memory="5MB", **options)


def lazily(image, clean=None, **options):
    return quick(da.from_array(image, 50, asarray=False), **options).compute(
        scheduler="synchronous"
    )


def paper(image, clean=None, **options):
    return NonlocalDenoiser(**{"missing": "keep"} | options).fit_transform(image)


def bilevel(image, clean=PHOTO, **options):
    return Bilevel(tol=0.05, **{"missing": "keep"} | options).fit_transform(image, clean)


def cascade(image, clean=PHOTO, **options):
    model = Cascade("fast", max_iter=2, random_state=0, **{"missing": "keep"} | options)
    return model.fit_transform(image, clean)


WAYS = pytest.mark.parametrize("way", [quick, tiled, lazily, paper, bilevel, cascade])
HOLES = {
    "scattered": np.random.default_rng(1).random(PHOTO.shape) < 0.02,
    "border": (X > 90) | (Y < 7),
    "all but a disc": np.hypot(X - 60, Y - 70) > 24,
}


@WAYS
@pytest.mark.parametrize("holes", HOLES)
def test_missing_pixels_are_kept_and_cost_the_others_little(way, holes):
    bad = HOLES[holes]
    result = way(np.where(bad, np.nan, NOISY))
    np.testing.assert_array_equal(np.isnan(result), bad)
    cost = 0.4 if holes == "all but a disc" else 0.3  # Most of the disc is near its edge.
    assert decibels(result, where=~bad) > decibels(way(NOISY), where=~bad) - cost


@given(
    st.sampled_from([quick, lazily, paper]),
    st.sampled_from(list(HOLES)),
    st.floats(allow_nan=False) | st.sampled_from([-9999.0, 0.0]),
    st.booleans(),
)
def test_whatever_stands_in_missing_pixels(way, holes, value, masked):
    bad = HOLES[holes][:64, 40:104]
    noisy = NOISY[:64, 40:104]
    image = np.where(bad, value, noisy)
    options = {} if masked or np.isinf(value) else {"nodata": value}
    result = way(np.ma.array(image, mask=bad) if masked else image, **options)
    assert np.ma.isMaskedArray(result) == masked and (not masked or (result.mask == bad).all())
    np.testing.assert_array_equal(np.ma.getdata(result)[bad], value)
    np.testing.assert_array_equal(
        np.ma.getdata(result)[~bad], way(np.where(bad, np.nan, noisy))[~bad]
    )


@WAYS
@pytest.mark.parametrize("fill", [-9999, -3.4e38])
def test_an_undeclared_fill_value_does_no_harm(way, fill):
    bad = HOLES["border"] | (np.random.default_rng(2).random(PHOTO.shape) < 0.1)
    result = way(np.where(bad, fill, NOISY).astype("f4"))
    np.testing.assert_array_equal(result[bad], np.float32(fill))
    declared = way(np.where(bad, np.nan, NOISY))
    assert decibels(result, where=~bad) > decibels(declared, where=~bad) - 0.1


@pytest.mark.parametrize("model", [NonlocalDenoiser(), Bilevel(), Cascade()])
def test_estimators_refuse_missing_pixels_by_default(model):
    for image, options in (np.ma.masked_less(NOISY, 0), {}), (NOISY, {"nodata": NOISY[3, 4]}):
        with pytest.raises(ValueError, match="masked or nodata.*missing='keep'"):
            model.set_params(**options).fit(image, PHOTO)


def test_filling_beats_biharmonic_inpainting_and_then_denoising():
    lost = np.random.default_rng(3).random(PHOTO.shape) < 0.2
    filled = denoise(np.ma.array(NOISY, mask=lost), missing="fill")
    assert not filled.mask.any()
    assert decibels(filled) > decibels(denoise(inpaint_biharmonic(NOISY, lost)))


@WAYS
def test_wide_holes_are_filled_from_their_surroundings(way, rng):
    clean, hole = 2.0 * X + 50, (abs(X - 64) < 45) & (abs(Y - 64) < 45)
    result = way(np.where(hole, np.nan, clean + rng.normal(0, 5, X.shape)), clean, missing="fill")
    assert np.abs(result - clean)[hole].mean() < 12


@WAYS
@pytest.mark.parametrize("options", [{}, SENSOR], ids=str)
def test_constant_regions_stay_and_do_not_count(way, options):
    flat = HOLES["border"] | (X + 3 * Y > 420)
    clean, noisy = PHOTO + 100, NOISY + 100
    result = way(np.where(flat, 0, noisy), np.where(flat, 0, clean), **options)
    np.testing.assert_array_equal(result[flat], 0)
    assert (
        decibels(result, clean, ~flat) > decibels(way(noisy, clean, **options), clean, ~flat) - 0.3
    )


@given(
    st.integers(0, 50),
    st.integers(0, 50),
    st.integers(9, 60),
    st.integers(9, 60),
    st.floats(-500, 500),
)
def test_any_constant_region_stays_constant(top, left, height, width, value):
    image, box = NOISY[:64, :64].copy(), np.s_[top : top + height, left : left + width]
    image[box] = value
    np.testing.assert_array_equal(quick(image)[box], value)


@given(st.integers(0, 10**6))
def test_constant_regions_against_brute_force(seed):
    rng = np.random.default_rng(seed)
    image = rng.integers(2, 99, (40, 40)).astype("f4")
    for y, x, height, width in np.hstack(
        [rng.integers(40, size=(6, 2)), rng.choice([1, 4, 5, 7, 26], (6, 2))]
    ):
        image[y : y + height, x : x + width] = rng.integers(2)
    expected = np.zeros(image.shape, bool)
    for value in 0, 1:
        boxes = (np.ones(shape) for shape in ((5, 5), (1, 25), (25, 1)))
        seeds = np.any([ndimage.binary_opening(image == value, box) for box in boxes], axis=0)
        expected |= ndimage.binary_dilation(seeds, iterations=8, mask=image == value)
    found = constant_regions(image[None, None])
    np.testing.assert_array_equal(np.zeros_like(expected) if found is None else found[0], expected)


@given(st.integers(0, 10**6), st.integers(1, 12))
def test_hot_pixels_against_brute_force(seed, height):
    rng, shape = np.random.default_rng(seed), (height, 20)
    image = rng.normal(size=shape) + (rng.random(shape) < 0.1) * rng.normal(0, 40, shape)
    image[rng.random(shape) < 0.05] = np.nan
    framed, expected = np.pad(image, 1, constant_values=np.nan), np.zeros(shape, bool)
    for y, x in np.ndindex(shape):
        ring = np.delete(framed[y : y + 3, x : x + 3], 4)
        for sign in 1, -1:
            others = np.sort(sign * ring[~np.isnan(ring)])
            if len(others) > 1:
                near = others[-2 if len(others) > 3 else -1]
                expected[y, x] |= sign * image[y, x] - near > max(20, 3 * (near - others[0]))
    marks = hot_pixels(image[None, None], [0.0], [1.0], 20)
    np.testing.assert_array_equal(False if marks is None else marks[0, 0] == ISOLATED, expected)


def test_a_tiny_region_in_a_large_blank_image_is_denoised():
    image = np.zeros((900, 900))
    image[500:530, 300:330] = NOISY[40:70, 40:70]
    assert estimate_noise(image).sigma == pytest.approx([15], rel=0.15)


@WAYS
@pytest.mark.parametrize("mode", ["keep", "fill"])
def test_hot_pixels(way, mode):
    hot = (Y % 17 == 3) & (X % 13 == 5)
    image = np.where(hot, NOISY + np.random.default_rng(4).uniform(900, 6e4, hot.shape), NOISY)
    result, near = way(image, hot_pixels=mode), ndimage.binary_dilation(hot, np.ones((5, 5))) & ~hot
    assert decibels(result, where=near) > decibels(way(NOISY), where=near) - 0.4
    assert (result[hot] == image[hot]).all() if mode == "keep" else decibels(result, where=hot) > 24


@pytest.mark.parametrize("way", [quick, paper])
def test_a_cosmic_ray_stays_and_its_neighbours_are_denoised(way):
    track = (X - 20 == Y) & (Y > 30) & (Y < 70)
    result = way(image := np.where(track, 3e3 + 40 * X, NOISY))
    near = ndimage.binary_dilation(track, np.ones((5, 5))) & ~track
    np.testing.assert_array_equal(result[track], image[track])
    assert decibels(result, where=near) > decibels(way(NOISY), where=near) - 1


@pytest.mark.parametrize("preset", ["fast", "balanced"])
@pytest.mark.parametrize("options", [{}, {"sigma": 14}, SENSOR], ids=str)
def test_stars_keep_their_flux_and_the_sky_is_denoised(preset, options, rng):
    points = np.zeros((160, 160))
    points[20::30, 20::30] = np.geomspace(3e4, 3e6, 25).reshape(5, 5)
    truth = 200 + ndimage.gaussian_filter(points, 1.3, truncate=6)
    noisy = rng.poisson(truth).astype(float)
    result, distance = (
        denoise(noisy, preset=preset, **options),
        ndimage.distance_transform_edt(points == 0),
    )
    assert (result - truth)[(distance > 6) & (distance < 10)].std() < 4
    fluxes = [ndimage.uniform_filter(a - 200, 11)[points > 0] for a in (result, noisy)]
    np.testing.assert_allclose(*fluxes, rtol=0.01)


@pytest.mark.parametrize("mean", [0.02, 0.2, 0.7])
@pytest.mark.parametrize(
    "options", [{}, SENSOR, {"gain": 3, "sigma": 0, "camera_offset": 100, **SENSOR}], ids=str
)
def test_few_counts(mean, options, rng):
    shape = ndimage.gaussian_filter(data.camera()[::2, ::2].astype(float), 2) ** 3
    truth = shape * mean / shape.mean()
    counts = rng.poisson(truth).astype(float)
    result = (denoise(3 * counts + 100, **options) - 100) / 3
    assert result.sum() == pytest.approx(counts.sum(), rel=0.02) and result.min() > -1e-6
    blurs = (ndimage.gaussian_filter(counts, width) for width in np.geomspace(1, 25, 15))
    assert decibels(result, truth) > max(decibels(blur, truth) for blur in blurs)


def test_drawings_are_not_taken_for_counts():
    for drawing in data.horse() == 0, data.page() < 100, data.binary_blobs(128, 0.02, rng=0):
        assert estimate_noise(drawing).kind == "none"


@pytest.mark.parametrize("radius", [70, 30])
def test_a_quiet_background_does_not_collapse_the_gain(radius, rng):
    cell = np.hypot(*np.mgrid[-104:104, -104:104]) < radius
    photons = cell * (7 + 8 * ndimage.gaussian_filter(rng.normal(size=cell.shape), 3))
    noisy = np.rint(7 * rng.poisson(photons) + 2 + rng.normal(0, 0.45, cell.shape))
    assert NonlocalDenoiser(**SENSOR).fit(noisy).gain_ == pytest.approx([7], rel=0.15)
    assert (
        decibels(quick(noisy), 7 * photons + 2, cell) > decibels(noisy, 7 * photons + 2, cell) + 8
    )


@pytest.mark.slow
@pytest.mark.parametrize("way", [quick, lazily, paper, bilevel, cascade])
@pytest.mark.parametrize("scales", [(1, 20), (1, 1, 1), (1, 0.01, 30, 1)], ids=str)
def test_unrelated_channels_do_as_well_as_alone(way, scales, rng):
    scenes = [PHOTO, data.coins()[:128, :128], data.chelsea()[80:208, 140:268, 1], PHOTO.T]
    clean = np.dstack(scenes[: len(scales)]) * scales
    noisy = clean + rng.normal(0, 15, clean.shape) * scales
    joint = way(noisy, clean, channel_axis=-1)
    for c in range(len(scales)):
        alone = way(noisy[..., c], clean[..., c])
        assert decibels(joint[..., c], clean[..., c]) > decibels(alone, clean[..., c]) - 0.3


def test_related_channels_gain_from_each_other(rng):
    clean = PHOTO[..., None] * np.linspace(0.8, 1.2, 6)
    noisy = clean + rng.normal(0, 15, clean.shape)
    together, apart = (quick(noisy, channel_axis=-1, channel_mode=m) for m in ("auto", "apart"))
    assert decibels(together, clean) > decibels(apart, clean) + 2


def test_each_colour_has_its_own_level(rng):
    clean = data.astronaut()[30:190, 140:300].astype(float)
    noisy = clean + rng.normal(0, 1, clean.shape) * [20, 14, 25]
    assert estimate_noise(noisy, channel_axis=-1).sigma == pytest.approx([20, 14, 25], rel=0.15)
    given, pooled = (quick(noisy, sigma=s, channel_axis=-1) for s in ([20, 14, 25], 20.2))
    assert decibels(given, clean) > decibels(pooled, clean)


@WAYS
def test_grey_stored_as_rgb_scores_as_grey(way):
    thrice = way(np.dstack([NOISY] * 3), np.dstack([PHOTO] * 3), channel_axis=-1)
    assert decibels(thrice, PHOTO[..., None]) == pytest.approx(decibels(way(NOISY)), abs=0.1)


@pytest.fixture
def mosaic(rng):
    rgb = data.astronaut()[30:191, 140:299] * np.array([0.5, 1, 0.6])
    truth = rgb[..., 1].copy()
    truth[::2, ::2], truth[1::2, 1::2] = rgb[::2, ::2, 0], rgb[1::2, 1::2, 2]
    return rng.poisson(truth) + rng.normal(0, 2, truth.shape), truth


@WAYS
@pytest.mark.slow
def test_a_mosaic_does_as_well_as_its_planes_apart(way, mosaic):
    (noisy, truth), planes = mosaic, np.empty(mosaic[0].shape)
    for y, x in np.ndindex(2, 2):
        planes[y::2, x::2] = way(noisy[y::2, x::2], truth[y::2, x::2], **SENSOR)
    assert decibels(way(noisy, truth, bayer=True, **SENSOR), truth) > decibels(planes, truth) - 0.15


@WAYS
def test_an_undeclared_mosaic_is_named_and_not_made_worse(way, mosaic):
    with pytest.warns(MosaicWarning, match="bayer=True"):
        result = way(*mosaic)
    assert decibels(result, mosaic[1]) > decibels(*mosaic)


def test_what_is_no_mosaic():
    with pytest.raises(ValueError, match="one channel"):
        quick(np.ones((8, 8, 3)), channel_axis=-1, bayer=True)
    for image in NOISY, data.brick(), NOISY + 30 * (X % 2), (X + Y) ** 2.0:
        assert estimate_noise(image).arrangement == "together"
