import numpy as np
import pytest

from nlmlearn import BilevelNonlocalRegressor as Bilevel
from nlmlearn.metrics import psnr

plt = pytest.importorskip("matplotlib.pyplot", reason="needs the plot extra")
plot = pytest.importorskip("nlmlearn.plot")


@pytest.fixture(autouse=True)
def draw_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def test_comparison_scores_and_zooms_and_keeps_names_as_text(pair):
    noisy, clean = pair
    axes = plot.comparison({r"$\bad{$": noisy}, clean, zoom=(10, 20, 30)).axes
    assert axes[0].get_title().startswith(f"$\\bad{{$\n{psnr(clean, noisy):.2f} dB")
    np.testing.assert_array_equal(
        axes[2].images[0].get_array(), axes[0].images[0].get_array()[10:40, 20:50]
    )


def test_history_and_maps_show_the_model(pairs):
    model = Bilevel(("fidelity_map", "patch_weights"), map_grid=3, tol=0.1).fit(*pairs)
    assert plot.history(model).axes[0].lines[0].get_ydata()[-1] == model.history_[-1]["loss"]
    np.testing.assert_array_equal(
        plot.fidelity_map(model).axes[0].images[0].get_array(), model.fidelity_
    )
    np.testing.assert_array_equal(
        plot.patch_weights(model).axes[0].images[0].get_array(), model.kernel_weight_
    )
    with pytest.raises(ValueError, match="scalar"):
        plot.loss_contours(model, *pairs)


def test_contours_show_the_path(pairs):
    noisy, clean = (part[0] for part in pairs)
    model = Bilevel(fidelity=20.0).fit(noisy, clean)
    path = plot.loss_contours(model, noisy, clean, points=4).axes[0].lines[0].get_xydata()
    np.testing.assert_allclose(path[[0, -1], 0], [20, model.fidelity_])
    with pytest.raises(ValueError, match="learn='fidelity_map'"):
        plot.fidelity_map(model)
