import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from nlmlearn import NonlocalDenoiser
from nlmlearn.metrics import psnr, ssim, ssim_scorer


@pytest.mark.parametrize("options", [{"channel_axis": 0}, {"spatial_ndim": 3}])
def test_scores_are_scikit_images(pairs, options):
    noisy, clean = (part.astype(float) for part in pairs)
    expected = peak_signal_noise_ratio(clean, noisy, data_range=255)
    assert psnr(clean, noisy, **options) == pytest.approx(expected)
    expected = structural_similarity(
        clean, noisy, data_range=255, channel_axis=options.get("channel_axis")
    )
    assert ssim(clean, noisy, **options) == pytest.approx(expected)


def test_a_stack_gets_the_mean_of_its_images(pairs):
    noisy, clean = pairs
    for measure in psnr, ssim:
        assert measure(clean, noisy) == pytest.approx(np.mean(list(map(measure, clean, noisy))))
    assert (psnr(clean, clean), ssim(clean, clean)) == (np.inf, pytest.approx(1))


@pytest.mark.parametrize(
    ("dtype", "peak", "expected"),
    [
        ("u1", 3, 255),
        ("u2", 900, 65535),
        ("f4", 1.2, 1),
        ("f8", 90, 255),
        ("f8", 4000, 65535),
        ("i8", 200, 255),
    ],
)
def test_the_data_range_rule(dtype, peak, expected):
    clean = np.full((8, 8), peak, dtype)
    assert psnr(clean, clean - 1) == pytest.approx(20 * np.log10(expected), abs=1e-4)
    assert psnr(clean - 1, clean, data_range=10) == pytest.approx(20)


def test_scorers_follow_the_estimators_conventions(pairs):
    noisy, clean = (part.reshape(8, -1) for part in pairs)
    model = NonlocalDenoiser(image_shape=(48, 48), data_range=100).fit(noisy)
    expected = ssim(pairs[1], model.transform(noisy).reshape(8, 48, 48), data_range=100)
    assert ssim_scorer(model, noisy, clean) == expected
