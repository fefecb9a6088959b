"""``return_std``, and ``--std`` on the command line."""

import dask.array as da
import numpy as np
import pytest
import tifffile
from PIL import Image

from nlmlearn import NonlocalCascadeDenoiser, NonlocalCascadeRegressor, denoise, load_model
from nlmlearn.cli import main

FAST = {"preset": "fast", "return_std": True}


@pytest.mark.parametrize("kind", ["white", "photons", "stripes"])
def test_it_tells_the_true_error(kind, pair, rng):
    clean = pair[1].astype(float)
    noisy = 4.0 * rng.poisson(clean / 4) if kind == "photons" else rng.normal(clean, 20)
    noisy += rng.normal(0, 6, len(clean)) * (kind == "stripes")
    result, std = denoise(noisy, **FAST)
    np.testing.assert_array_equal(result, denoise(noisy, preset="fast"))
    errors = result - clean
    assert np.mean(np.abs(errors) < 2 * std) > 0.9
    for half in std < np.median(std), std > np.median(std):
        assert 0.7 < np.sqrt(np.mean(errors[half] ** 2) / np.mean(std[half] ** 2)) < 1.4


@pytest.mark.usefixtures("float_products")
def test_it_has_the_results_form_and_follows_its_scale(pairs):
    colour = np.moveaxis(pairs[0][:3], 0, -1).astype(float)
    masked = np.ma.masked_array(colour, np.arange(colour.size).reshape(colour.shape) % 97 == 0)
    (result,), (std,) = denoise([masked], 20, channel_axis=-1, **FAST)
    assert (std.mask == result.mask).all() and std.dtype == result.dtype and std.min() > 0
    scaled = denoise(1e-20 * masked + 3e-18, 2e-19, channel_axis=-1, **FAST)[1]
    np.testing.assert_allclose(1e20 * scaled.compressed(), std.compressed(), rtol=0.02)


def test_pixels_that_are_not_denoised_have_no_error_and_filled_ones_more(pair):
    noisy = pair[0].copy()
    noisy[:, :30], noisy[60:66, 80:86] = -500, np.nan
    kept, filled = (denoise(noisy, missing=m, **FAST)[1] for m in ("keep", "fill"))
    assert (kept[:, :30] == 0).all() and (kept[:60, 30:] > 0).all()
    assert np.isnan(kept).sum() == 36 and filled[60:66, 80:86].mean() > np.nanmean(
        kept[55:71, 75:91]
    )


def test_tiles_chunks_and_the_transformer_give_the_same_map(pair):
    noisy = np.tile(pair[0], (1, 2))
    whole = denoise(noisy, **FAST)[1]
    others = (
        denoise(da.from_array(noisy, 160), **FAST)[1].compute(),
        denoise(noisy, max_memory="14MB", **FAST)[1],
        NonlocalCascadeDenoiser("fast").predict(noisy, return_std=True)[1],
    )
    for other in others:
        assert np.std(other - whole) < 0.03 * whole.mean()


def test_a_film_has_a_smaller_error_than_its_frames(pair, rng):
    clean = pair[1][:56, :56]
    film = rng.normal(clean, 20, (8, 56, 56))
    result, std = denoise(film, film=True, **FAST)
    assert std.mean() < denoise(film[0], **FAST)[1].mean()
    assert np.mean(np.abs(result - clean) < 2 * std) > 0.9


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_fit_calibrates_it_on_held_out_pairs(pair, rng, tmp_path):
    clean = pair[1].reshape(2, 80, 2, 80).swapaxes(1, 2).reshape(4, 80, 80)
    # The references are in other units, which the plain map knows nothing of.
    noisy, references = rng.normal(clean, 20), 10.0 * clean
    model = NonlocalCascadeRegressor("fast", max_iter=0, align=False)
    model.fit(noisy[:2], references[:2], noisy[2:], references[2:]).save(tmp_path / "model")
    result, std = load_model(tmp_path / "model").predict(noisy[2:], return_std=True)
    assert np.sqrt(np.mean((result - references[2:]) ** 2) / np.mean(std**2)) == pytest.approx(
        1, abs=0.2
    )
    assert NonlocalCascadeRegressor("fast", max_iter=0).fit(noisy).std_calibration_ == 1


def test_the_fingerprint_preset_refuses_both(pair):
    with pytest.raises(ValueError, match="has no error map"):
        denoise(pair[0], preset="fingerprint", return_std=True)
    with pytest.raises(ValueError, match="keep_flux does not apply"):
        denoise(pair[0], preset="fingerprint", keep_flux=1)


def test_the_command_line_writes_the_map_and_reports_the_mean(pair, tmp_path):
    noisy = pair[0].clip(0, 255).astype(np.uint8)
    folder, out, report = tmp_path / "in", tmp_path / "out", tmp_path / "report.html"
    folder.mkdir()
    Image.fromarray(noisy).save(folder / "grey.png")
    Image.fromarray(np.dstack([noisy, noisy[::-1], noisy.T])).save(folder / "colour.jpg")
    stack = np.float32([[noisy[:64, :64], noisy[64:128, :64]]] * 3)
    stack[0, 0, 5, 5] = np.nan
    tifffile.imwrite(folder / "stack.tif", stack, imagej=True, metadata={"axes": "TCYX"})
    options = ["--preset", "fast", "--std", "--keep-flux", "2", "--report", str(report)]
    assert main(["denoise", str(folder), "-o", str(out), *options]) == 0
    result, std = denoise(noisy, keep_flux=2, **FAST)
    np.testing.assert_allclose(tifffile.imread(out / "grey_std.tif"), std, rtol=1e-4)
    assert np.abs(Image.open(out / "grey.png") - result.clip(0, 255)).max() < 1
    assert tifffile.imread(out / "colour_std.tif").shape == (160, 160, 3)
    with tifffile.TiffFile(out / "stack_std.tif") as file:
        assert file.series[0].axes == "TCYX" and np.isnan(file.asarray()).sum() == 1
    page = report.read_text("utf-8")
    assert page.count('alt="expected error"') == 4 and f"The mean was {noisy.mean():.5g}" in page


def test_the_map_never_replaces_another_file(pair, tmp_path, capsys):
    for name in "a.tif", "a_std.tif":
        tifffile.imwrite(tmp_path / name, pair[0])
    assert main(["denoise", str(tmp_path), "-o", str(tmp_path / "out"), "--std"]) != 0
    assert "Nothing was written" in capsys.readouterr().err and not (tmp_path / "out").exists()
