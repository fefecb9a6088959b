import numpy as np
import pytest
from sklearn.model_selection import GroupKFold

from nlmlearn import BilevelNonlocalRegressor, datasets, denoise
from nlmlearn.io import read_image, write_image
from nlmlearn.metrics import psnr


def test_noise_is_seeded_and_has_its_variance():
    flat = np.full((300, 300), 50, np.uint8)
    noisy = datasets.add_noise(flat, 3, gain=2, random_state=1)
    np.testing.assert_array_equal(noisy, datasets.add_noise(flat, 3, gain=2, random_state=1))
    assert (noisy.mean(), noisy.var()) == pytest.approx((50, 2 * 50 + 3**2), rel=0.02)
    assert datasets.add_noise(flat, 99, clip=(0, 60), random_state=1).max() == 60
    with pytest.raises(ValueError, match="sigma"):
        datasets.add_noise(flat, -1)


def test_synthetic_prints_have_ridges():
    _, clean = datasets.make_synthetic_fingerprints(2, shape=(128, 128), random_state=0)
    spectrum = np.abs(np.fft.fft2(clean[0])) ** 2
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(128)] * 2))
    assert (
        spectrum[(frequency > 0.05) & (frequency < 0.2)].sum() > 0.5 * spectrum[frequency > 0].sum()
    )
    assert np.abs(clean[0] - clean[1]).mean() > 20


def test_fvc_folders_give_finger_ids(tmp_path):
    for name in "101_1.tif", "101_2.TIF", "102_1.tif", "logo.png":
        write_image(tmp_path / name, np.zeros((9, 7), np.uint8))
    prints = datasets.load_fvc(tmp_path, shape=(6, 5))
    assert prints.fingers.tolist() == [101, 101, 102] and prints.images[0].shape == (6, 5)
    folds = GroupKFold(2).split(prints.images, groups=prints.fingers)
    assert sorted(test.tolist() for _, test in folds) == [[0, 1], [2]]
    with pytest.raises(ValueError, match="101_3.tif"):
        datasets.load_fvc(tmp_path, impressions=[7])


def test_real_prints(data):
    train, test = (
        datasets.load_fvc(data / "fvc2000/DB3_B", impressions=[n], shape=(203, 190)).images
        for n in (3, 1)
    )
    noisy = datasets.add_noise(train + test, 1000**0.5, clip=(0, 255), random_state=0)
    assert BilevelNonlocalRegressor().fit(noisy[:10], train).score(noisy[10:], test) >= 22.2


def test_real_microscope_noise(data):
    noisy, clean = (
        read_image(data / "fmd" / side / "Confocal_FISH_1.png") for side in ("noisy", "clean")
    )
    assert psnr(clean, denoise(noisy, noise_model="poisson-gaussian")) > 31.48 - 0.2


def test_a_noise_map_of_another_shape_is_refused():
    with pytest.raises(ValueError, match=r"sigma has shape \(5, 5\), but an image has shape"):
        datasets.add_noise(np.zeros((4, 5)), np.ones((5, 5)))


@pytest.mark.parametrize("shape", [(1, 1), (7, 300), (200, 160)])
def test_degraded_fingerprints_are_seeded_and_on_the_scale_of_bytes(shape):
    degraded, ridges = datasets.make_degraded_fingerprints(4, shape=shape, random_state=0)
    again = datasets.make_degraded_fingerprints(4, shape=shape, random_state=0)
    np.testing.assert_array_equal((degraded, ridges), again)
    for side in degraded, ridges:
        assert side.shape == (4, *shape) and side.dtype == np.float32
        assert 0 <= side.min() <= side.max() <= 255
    with pytest.raises(ValueError, match="must be positive"):
        datasets.make_degraded_fingerprints(0, shape=shape)


def test_simulated_ridges_are_dark_in_their_prints_and_as_far_apart_as_real_ones():
    degraded, ridges = datasets.make_degraded_fingerprints(8, shape=(256, 256), random_state=0)
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(256)] * 2))
    for image, truth in zip(degraded, ridges - 127.5, strict=True):
        assert np.vdot(image - image.mean(), truth) > 0
        assert 5 < 1 / frequency.flat[np.abs(np.fft.fft2(truth)).argmax()] < 18
