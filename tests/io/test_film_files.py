"""``--film`` on stacks, stores and numbered files."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image
from samples import noisy

from nlmlearn import cli, denoise
from nlmlearn.cli import streaming
from nlmlearn.cli.frame_files import in_films
from nlmlearn.io import read_image, write_image

FILM = noisy(36)


@pytest.fixture(scope="module")
def expected():
    return denoise(FILM, film=True, preset="fast")


def test_a_stack_streams_with_the_result_that_it_has_in_memory(run, expected, monkeypatch):
    tifffile.imwrite("in.tif", FILM, imagej=True, metadata={"axes": "TYX"})
    group = zarr.open_group("in.zarr", mode="w", zarr_format=2)
    group.create_array("0", data=FILM, chunks=(1, 48, 56))
    axes = [{"name": n, "type": "time" if n == "t" else "space"} for n in "tyx"]
    group.attrs["multiscales"] = [{"axes": axes, "datasets": [{"path": "0"}]}]
    monkeypatch.setattr(streaming, "_BLOCK", 2000)
    for suffix in "tif", "zarr":
        assert run(f"in.{suffix}", f"out.{suffix}", "--film --dtype float32") == ""
        np.testing.assert_allclose(read_image(f"out.{suffix}"), expected, atol=0.1)


def test_numbered_files_are_frames_in_the_order_of_their_numbers(run, expected):
    Path("in").mkdir()
    for number, frame in enumerate(FILM):
        write_image(f"in/cell7_t{number}.png", frame, dpi=300)
    for name in "film1.tif", "film2.tif":
        tifffile.imwrite(f"in/{name}", FILM[:5], photometric="minisblack")
    assert run("in", "out", "--film") == ""
    frames = [read_image(f"out/cell7_t{number}.png") for number in range(len(FILM))]
    np.testing.assert_allclose(frames, expected, atol=1.1)
    assert Image.open("out/cell7_t11.png").info["dpi"] == pytest.approx((300, 300), abs=0.1)
    assert read_image("out/film2.tif").shape == FILM[:5].shape
    run("in/*.png", "one.tif", "--film")
    np.testing.assert_array_equal(read_image("one.tif"), frames)
    write_image("in/cell7_t99.png", FILM[0, 1:])
    assert "cell7_t99.png has another size" in run("in/*.png", "bad", "--film", 1)
    assert not list(Path("bad").glob("*"))


def test_each_depth_and_channel_is_a_film(run):
    stack = FILM.reshape(9, 2, 2, 48, 56)
    tifffile.imwrite("in.tif", stack, imagej=True, metadata={"axes": "TZCYX"})
    run("in.tif", "out.tif", "--film --sigma 12")
    alone = denoise(stack[:, 1, 0], 12, film=True, preset="fast")
    np.testing.assert_allclose(tifffile.imread("out.tif")[:, 1, 0], alone, atol=1.1)


def test_what_is_no_film_is_refused_with_the_remedy(run):
    write_image("one.png", FILM[0])
    tifffile.imwrite("z.tif", FILM[:6], imagej=True, metadata={"axes": "ZYX"})
    assert "one picture" in run("one.png", "out", "--film", 1)
    assert "--axes TYX" in run("z.tif", "out", "--film", 1)
    assert "film of volumes" in run("z.tif", "out", "--film --volume", 1)


def test_a_film_is_suggested_fitted_and_applied(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    tifffile.imwrite("in/a.tif", FILM[:8], imagej=True, metadata={"axes": "TYX"})
    said = []
    for line in (
        "denoise in -o plain --preset fast",
        "denoise in -o film --preset fast --film",
        "fit --noisy in -o m.npz --preset fast --film --loss self --max-iter 0",
        "denoise in -o model --model m.npz",
    ):
        assert cli.main([*line.split(), "-q"]) == 0
        said.append("With --film" in capsys.readouterr().out)
    assert said == [True, False, False, False]
    np.testing.assert_array_equal(read_image("model/a.tif"), read_image("film/a.tif"))


@pytest.mark.parametrize(
    "name", ["t{t:03}_c{c}.png", "w{c}_{t}.png", "{t}_ch{c}.png", "{c}_{t}.png"]
)
def test_the_number_that_counts_frames_is_found(name, tmp_path):
    films = [tuple(tmp_path / name.format(t=t, c=c) for t in range(11)) for c in (1, 2)]
    for path in films[0] + films[1]:
        write_image(path, np.zeros((8, 8), "u1"))
    assert sorted(in_films(sorted(tmp_path.iterdir()), 10**6)) == films
    assert in_films(films[1], 10**6) == films[1:]


def test_a_partly_written_film_is_finished(run):
    Path("in").mkdir()
    for t, frame in enumerate(noisy(4)):
        write_image(f"in/{t}.png", frame)
    run("in", "out", "--film")
    last = Path("out/3.png").read_bytes()
    Path("out/3.png").unlink(), Path("out/0.png").write_bytes(b"left alone")
    run("in", "out", "--film --skip-existing")
    assert (
        Path("out/3.png").read_bytes() == last and Path("out/0.png").read_bytes() == b"left alone"
    )
