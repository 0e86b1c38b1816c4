"""Pictures of events and of bands, read back from their figures."""

from pathlib import Path

import numpy as np
import pytest
from matplotlib.colors import to_rgb

import chirpflow
from chirpflow.plotting import bands, bands_figure, section_figure
from chirpflow.plotting.canvas import ABSENT
from tests.plotting.drawn import image, line, marks, panels, words
from tests.results.made import DEAD, SECTION

pytestmark = pytest.mark.usefixtures("in_tmp")
# The samples and the traces at the centres of the reflectors of 25, 30 and 40 Hz.
CENTRES = ([25, 75, 50], [50, 260, 150])


@pytest.fixture
def drawn(monkeypatch):
    """The figure that `write_bands` would save."""

    def draw(result, **options):
        figures = []
        monkeypatch.setattr(bands, "save", lambda figure, path, _: figures.append(figure) or path.touch())
        chirpflow.write_bands(result, "a.png", overwrite=True, **options)
        return figures[0]

    return draw


@pytest.mark.parametrize(("kind", "cells"), [("line", 2048), ("windows", 2048), ("line", 50)])
def test_a_section_colours_each_reflector_by_its_frequency(found, kind, cells, monkeypatch):
    monkeypatch.setattr(section_figure, "_MOST_CELLS", cells)
    figure = chirpflow.plot(found(kind))
    assert "Events in 2 repeats" in words(figure)
    assert panels(figure)["frequency"].get_title("left") == "Peak frequency"
    colours = image(figure, "frequency")
    low, _, high = colours[np.multiply(CENTRES[0], len(colours)) // 100, CENTRES[1]]
    assert low[2] > low[0]  # blue
    assert high[0] > high[2]  # red
    np.testing.assert_allclose(colours[-1, 0], 1)
    np.testing.assert_allclose(colours[0, DEAD], to_rgb(ABSENT), atol=1e-6)
    if len(colours) == len(SECTION.T):
        np.testing.assert_allclose(image(figure, "fit")[:, 100:], SECTION.T[:, 100:], atol=0.05)


def test_one_trace_shows_the_events_that_cross_it(found):
    figure = chirpflow.plot(found("line"), select={"trace": 152})
    np.testing.assert_allclose(line(figure, "signal", "fit")[1], SECTION[152], atol=0.05)
    assert marks(figure, "chirps", "chirps")[-1].mean(axis=0) == pytest.approx([190, 40], abs=1)
    assert "first repeat" in words(figure)
    assert "events, " in words(chirpflow.plot(found("windows"), select={"trace": [50, 150]}))


def test_an_unfinished_run_is_grey_where_a_tile_is_missing(half_found, drawn):
    figure = chirpflow.plot(half_found)
    assert "The run is unfinished." in words(figure)
    assert "gone" not in words(figure)
    for values in (image(figure, "fit"), image(drawn(half_found, frequencies=[25]), "25 Hz")):
        assert np.flatnonzero(np.isnan(values[0])).tolist() == [DEAD, *range(240, 800)]


def test_bands_share_a_scale_and_each_is_brightest_at_its_own_reflector(found, drawn):
    figure = drawn(found("line"), frequencies=[10, 60], peak=True)
    assert list(panels(figure))[:3] == ["10 Hz", "60 Hz", "Peak frequency"]
    assert len({panels(figure)[name].images[0].get_clim() for name in ("10 Hz", "60 Hz")}) == 1
    assert [image(figure, name)[CENTRES].argmax() for name in ("10 Hz", "60 Hz")] == [0, 2]


def test_a_blend_has_low_frequencies_red_and_high_ones_blue(found, drawn, monkeypatch):
    monkeypatch.setattr(bands_figure, "saturation", np.nanmax)  # so few reflectors would all be white
    figure = drawn(found("line"), frequencies=[5, 30, 70], rgb=True)
    low, _, high = image(figure, "5 Hz red, 30 Hz green, 70 Hz blue")[CENTRES]
    assert low[0] > low[2]
    assert high[2] > high[0]
    assert "Amplitude at 70 Hz" in words(figure)


@pytest.mark.parametrize(("name", "start"), [("a.png", b"\x89PNG"), ("a.svg", b"<?xml"), ("a.pdf", b"%PDF")])
def test_a_few_records_of_chirps_are_drawn_and_a_picture_is_replaced(results, name, start):
    for _ in range(1 + (name == "a.png")):
        chirpflow.write_bands(results("windows"), name, frequencies=[10])
    assert Path(name).read_bytes().startswith(start)
