"""Complex results in each view, against the chirps and pulses that the signal was made of."""

import json
import tarfile

import numpy as np
import pandas as pd
import pytest
import soundfile
import xarray as xr

import chirpflow
from chirpflow import InputError, open_signals, write_reconstruction
from tests.plotting.drawn import image, line, marks, panels, words

pytestmark = pytest.mark.usefixtures("in_tmp")
T, CARRIER = np.arange(400) / 1000, 20_000.0


def chirp(at, frequency, rate=0.0, envelope=lambda u: np.exp(-((u / 0.02) ** 2) / 2)):
    return envelope(T - at) * np.exp(2j * np.pi * (T - at) * (frequency + rate * (T - at) / 2))


DOWN, UP = 2 * chirp(0.1, -150, -800), chirp(0.3, 60)


def recording(samples=DOWN + UP):
    coords = {"time": ("time", T, {"units": "s"}), "carrier_frequency": ((), CARRIER, {"units": "Hz"})}
    return xr.Dataset({"signal": (("trace", "time")[-samples.ndim :], samples)}, coords)


@pytest.fixture(scope="module")
def one():
    return chirpflow.fit(recording(), max_chirps=2)


@pytest.fixture(scope="module")
def several():
    return chirpflow.fit(recording(np.outer(1j ** np.arange(12), DOWN + UP)), max_chirps=2)


def test_a_trace_is_drawn_with_signed_and_true_frequencies(one):
    figure = chirpflow.plot(one)
    for panel, part in (("signal", np.abs), ("I", np.real), ("Q", np.imag)):
        np.testing.assert_allclose(line(figure, panel, "fit")[1], part(DOWN + UP), atol=1e-3)
    ends = [[[280, 60], [320, 60]], [[80, -134], [120, -166]]]
    np.testing.assert_allclose(marks(figure, "chirps", "chirps"), ends, atol=0.1)
    frequency, amplitude = line(figure, "amplitude", "signal")
    assert frequency[amplitude.argmax()] == pytest.approx(-150, abs=1)
    assert marks(figure, "amplitude", "Gaussians")[0, :, 1].max() == pytest.approx(amplitude.max(), rel=0.01)
    axes, power = panels(figure)["chirps"], image(figure, "chirps")
    rows = np.linspace(*axes.images[0].get_extent()[2:], len(power))
    assert rows[power.max(axis=1).argmax()] == pytest.approx(-150, abs=4)
    figure.draw_without_rendering()
    (true,) = (each for each in axes.child_axes if each.get_ylabel() == "True frequency (kHz)")
    np.testing.assert_allclose(true.get_ylim(), (CARRIER + np.array(axes.get_ylim())) / 1000)


def test_a_section_shows_magnitudes_and_true_frequencies(several):
    figure = chirpflow.plot(several)
    np.testing.assert_allclose(image(figure, "fit").T, np.tile(abs(DOWN + UP), (12, 1)), atol=1e-3)
    (bar,) = panels(figure)["frequency"].child_axes
    assert bar.get_ylabel() == "True frequency (kHz)"
    np.testing.assert_allclose(bar.get_ylim(), [19.83, 20.06], atol=0.02)


def test_a_sweep_has_both_sides():
    recording().to_zarr("iq.zarr", consolidated=False)
    workflow = {"input": {"path": "iq.zarr"}, "steps": ["fit"], "output": {"path": "swept"}}
    chirpflow.run(workflow | {"sweep": {"fit.max_chirps": [1, 2]}}, progress=False)
    frequency, error = line(chirpflow.plot("swept"), "error: all", "fit.max_chirps=1")
    assert frequency.min() < -150
    assert frequency[error.argmax()] == pytest.approx(60, abs=1)


def test_pulses_are_listed_in_order_of_time_and_drawn_over_their_length():
    samples = chirp(0.1, -100, 2000, lambda u: abs(u) < 0.0505)
    samples += 3 * chirp(0.3, 200, 0, lambda u: abs(u) < 0.0205)
    samples += np.random.default_rng(0).standard_normal((T.size, 2)) @ [0.02, 0.02j]
    result = chirpflow.fit(recording(samples), method="pulses", max_chirps=2)
    assert chirpflow.export(result, "pulses.csv") == 2
    table = pd.read_csv("pulses.csv")
    np.testing.assert_allclose(table[["chirp_time", "chirp_length"]], [[0.1, 0.101], [0.3, 0.041]], atol=1e-3)
    np.testing.assert_allclose(table.chirp_true_frequency - CARRIER, [-100, 200], atol=1)
    np.testing.assert_allclose(table.chirp_rate, [2000, 0], atol=20)
    figure = chirpflow.plot(result)
    np.testing.assert_allclose(marks(figure, "signal", "pulses")[0, 1:3], [[279.5, 3], [320.5, 3]], rtol=0.01)
    for name, expected, within in (("length", [101, 41], 1), ("rate", [2000, 0], 20)):
        np.testing.assert_allclose(
            panels(figure)[name].collections[0].get_offsets()[:, 1], expected, 0, within
        )
    assert "2 pulses" in words(figure)


def read_sigmf(path):
    with tarfile.open(path) as archive:
        meta, data = (archive.extractfile(member).read() for member in archive)
    meta = json.loads(meta)
    assert (meta["global"]["core:datatype"], meta["global"]["core:sample_rate"]) == ("cf32_le", 1000)
    assert meta["captures"][0]["core:frequency"] == CARRIER
    return np.frombuffer(data, "<c8").reshape(-1, meta["global"]["core:num_channels"]).T


READERS = {
    "fit.zarr": lambda path: xr.open_zarr(path, consolidated=False).signal,
    "fit.nc": lambda path: xr.load_dataset(path, auto_complex=True).signal,
    "fit.csv": lambda path: pd.read_csv(path)[["I", "Q"]].to_numpy() @ [1, 1j],
    "fit.wav": lambda path: soundfile.read(path)[0] @ [1, 1j],
    "fit.sigmf": read_sigmf,
}


@pytest.mark.parametrize("name", READERS)
def test_a_format_holds_both_parts_of_what_is_chosen(one, several, name):
    write_reconstruction(one, name, max_frequency=0)
    np.testing.assert_allclose(np.ravel(READERS[name](name)), DOWN, atol=1e-3)
    np.testing.assert_allclose(
        np.ravel(open_signals(name, iq=name[-1] == "v" or None).signal), DOWN, atol=1e-3
    )
    if name != "fit.wav":
        write_reconstruction(several, name, max_frequency=0, residual=True, overwrite=True)
        expected = np.outer(1j ** np.arange(12), UP)
        np.testing.assert_allclose(np.ravel(READERS[name](name)), expected.ravel(), atol=1e-3)


@pytest.mark.parametrize(
    ("view", "output", "options", "message"),
    [
        (write_reconstruction, "fit.sgy", {}, "SEG-Y cannot hold .* complex"),
        (write_reconstruction, "fit.mseed", {}, "miniSEED cannot hold .* complex"),
        (write_reconstruction, "fit.wav", {}, "12 complex traces.*--select"),
        (chirpflow.write_bands, "bands.zarr", {}, "cannot take complex samples"),
        (chirpflow.plot, "bands.png", {"rgb": True}, "cannot take complex samples"),
        (chirpflow.export, "table.csv", {"min_frequency": "20kHz"}, "counts from the carrier"),
    ],
)
def test_what_cannot_take_complex_samples_says_so(several, view, output, options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        view(several, output, **options)
    assert not list(tmp_path.iterdir())
