"""Chirps that several traces share, the polarisation of a station's, and `max_duration`."""

import numpy as np
import pytest
import xarray as xr

import chirpflow
from chirpflow import InputError, attributes, fit, open_signals, reconstruct
from tests.io.files import obspy
from tests.steps.signals import TIME, record
from tests.steps.test_complex import noise, sweeps

SHAPE = [f"chirp_{name}" for name in ("time", "frequency", "rate", "duration")]
ANGLES = [f"chirp_{name}" for name in ("azimuth", "incidence", "ellipticity")]
TRUTH = [[0.6, 20, 30, 0.1, 1, 0], [0.75, 32, -20, 0.08, 1, 0]]
WAVE = sweeps([[1, 8, 0, 0.15, 1, 0.4]])
START = obspy.UTCDateTime(2021, 3, 4)


def p_wave(azimuth, incidence, wave=WAVE):
    """Z, N and E of a wave that comes up, travelling towards `azimuth`."""
    a, i = np.radians([azimuth, incidence])
    return np.outer([np.cos(i), np.sin(i) * np.cos(a), np.sin(i) * np.sin(a)], wave).real


def rayleigh(azimuth, ratio):
    """Retrograde: at the top of its ellipse, the ground moves back towards the source."""
    up, outwards, a = WAVE.real, -ratio * WAVE.imag, np.radians(azimuth)
    assert np.gradient(outwards)[up.argmax()] < 0
    return np.array([up, outwards * np.cos(a), outwards * np.sin(a)])


def station(samples, letters="ZNE"):
    return record(samples).rename(trace="channel").assign_coords(channel=[f"BH{c}" for c in letters])


@pytest.mark.parametrize("part", [np.real, np.asarray])
def test_each_trace_has_its_own_amplitude_and_phase_of_a_common_shape(part):
    heights = noise(2, 4, 2) + 1
    samples = part(heights @ [sweeps([each]) for each in TRUTH])
    out = attributes(fit(record(samples), max_chirps=2, shared="trace", target_snr=90))
    for line in range(2):
        own = out.isel(line=line)
        own = own.isel(chirp=np.argsort(own.chirp_time.values[0]))
        assert (own[SHAPE] == own[SHAPE].isel(trace=0)).to_array().all()
        np.testing.assert_allclose(own[SHAPE].to_array()[:, 0].T, np.array(TRUTH)[:, :4], rtol=2e-3)
        np.testing.assert_allclose(
            own.chirp_amplitude * np.exp(1j * own.chirp_phase), heights[line], atol=0.01
        )
    np.testing.assert_allclose(reconstruct(out), samples, atol=2e-3)


def test_the_dim_may_lie_anywhere_and_be_in_any_chunks():
    ds = record(p_wave(30, 40)[:, None] + 0.1 * noise(3, 4, TIME.size).real)
    out = fit(ds, max_chirps=2, shared="line")
    lazy = fit(ds.transpose("time", "trace", "line").chunk(line=1, trace=3), max_chirps=2, shared="line")
    xr.testing.assert_equal(lazy.chirp_alpha.transpose(*out.chirp_alpha.dims).compute(), out.chirp_alpha)


def test_a_dead_or_broken_component_leaves_the_others_their_fit():
    samples = np.concatenate([p_wave(30, 40), [np.zeros(TIME.size)]])
    samples[1, 5] = np.nan
    out = attributes(fit(station(samples, "ZNE1"), shared="channel"))
    assert out.fit_status.values.tolist() == [1, 5, 1, 4]
    assert out.chirp_azimuth.isnull().all()


def test_noise_in_three_channels_gets_chirps_about_as_often_as_is_asked():
    out = fit(record(noise(500, 3, 256).real, None), max_chirps=1, false_alarm=0.1, shared="trace")
    assert 0.04 < (out.n_chirps > 0).mean() < 0.14


@pytest.mark.parametrize("azimuth", [10, 100, 200, 315])
def test_p_and_rayleigh_waves_point_the_way_that_they_travel(azimuth):
    waves = {
        (azimuth, 25, 0): p_wave(azimuth, 25),
        (azimuth, 70, 0): -p_wave(azimuth, 70),
        (azimuth, 0, 0.68): rayleigh(azimuth, 0.68),
        (azimuth, 90, 0.5): rayleigh(azimuth, 2),
    }
    for expected, samples in waves.items():
        out = attributes(fit(station(samples[[2, 0, 1]], "EZN"), max_chirps=1, shared="channel"))
        np.testing.assert_allclose(out[ANGLES].to_array()[..., 0].T, [expected] * 3, atol=0.02)


def test_horizontals_that_are_not_north_and_east_give_no_azimuth():
    out = attributes(fit(station(p_wave(50, 25), "Z12"), max_chirps=1, shared="channel"))
    np.testing.assert_allclose(out[ANGLES].to_array()[:, 0, 0], [np.nan, 25, 0], atol=0.02)


def test_the_polarisation_agrees_with_obspys():
    from obspy.signal.polarization import flinn

    samples = p_wave(125, 35) + 0.1 * np.outer([0, 0.82, 0.57], WAVE.imag) + 0.01 * noise(3, TIME.size).real
    ours = attributes(fit(station(samples), max_chirps=1, shared="channel")).isel(channel=0, chirp=0)
    azimuth, incidence, rectilinearity, _ = flinn(list(samples[:, 200:300]))
    assert ours.chirp_azimuth % 180 == pytest.approx(azimuth, abs=1)
    assert ours.chirp_incidence == pytest.approx(incidence, abs=1)
    assert ours.chirp_ellipticity == pytest.approx(1 - rectilinearity, abs=0.01)


def write(folder, name, samples, form="MSEED", letters="ZNE", late=(0, 0, 0)):
    for values, letter, skipped in zip(samples, letters, late, strict=False):
        header = {"network": "XX", "station": name, "channel": f"BH{letter}", "delta": 0.004}
        trace = obspy.Trace(values[skipped:].astype("f4"), {**header, "starttime": START + 0.004 * skipped})
        trace.write(str(folder / f"{letter}.{name}.{form}"), form)


@pytest.mark.parametrize("form", ["MSEED", "SAC"])
@pytest.mark.parametrize("late", [(0, 0, 0), (0, 7, 3)])
@pytest.mark.parametrize("steps", [[], ["detrend", {"window": {"length": 1.6, "overlap": 1.2}}]])
def test_an_archive_is_grouped_by_station(tmp_path, form, late, steps):
    (folder := tmp_path / "in").mkdir()
    write(folder, "ONE", p_wave(40, 20), form, late=late)
    write(folder, "TWO", p_wave(250, 50), form)
    write(folder, "LONE", p_wave(0, 0), form, letters="Z")
    steps = [
        *steps,
        {"fit": {"shared": "component", "max_chirps": 1}},
        "attributes",
        {"uncertainty": {"refits": 1}},
    ]
    workflow = {"input": {"path": folder}, "steps": steps, "output": {"path": tmp_path / "out.zarr"}}
    with chirpflow.run({**workflow, "execution": {"partition_size": 1}}, progress=False) as out:
        rows = out[[*ANGLES, "chirp_time", "chirp_azimuth_error"]].to_dataframe().dropna(subset="chirp_time")
    assert (abs(rows.chirp_time - np.datetime64("2021-03-04T00:00:01")) < np.timedelta64(1, "ms")).all()
    assert set(rows.channel[rows.station == "LONE"]) == {"BHZ"}
    assert rows.chirp_azimuth[rows.station == "LONE"].isna().all()
    for name, expected in {"ONE": [40, 20, 0], "TWO": [250, 50, 0]}.items():
        own = rows[rows.station == name]
        assert set(own.channel) == {"BHZ", "BHN", "BHE"}
        np.testing.assert_allclose(own[ANGLES], [expected] * len(own), atol=0.1)
        assert (own.chirp_azimuth_error < 0.1).all()


def test_windows_that_do_not_coincide_are_warned_of(tmp_path, caplog):
    write(tmp_path, "ONE", p_wave(40, 20), late=(0, 7, 0))
    fit(chirpflow.window(open_signals(tmp_path), length=1.6), shared="component", max_chirps=1)
    assert "groups the stations before" in caplog.text


def test_traces_that_cannot_share_are_refused(tmp_path):
    write(tmp_path, "ONE", p_wave(40, 20), late=(0, 7, 3))
    with pytest.raises(InputError, match="shared: component"):
        fit(open_signals(tmp_path), shared="trace")
    with pytest.raises(InputError, match="lie along 'channel'"):
        fit(station(p_wave(0, 10)), shared="sensor")


@pytest.mark.parametrize("units", ["s", "ms"])
def test_no_chirp_is_longer_than_max_duration(units):
    ds = record(np.cos(90 * TIME) + WAVE.real, TIME * (1000 if units == "ms" else 1), units)
    assert attributes(fit(ds, max_chirps=8)).chirp_duration.max() > 1
    assert 0.19 < attributes(fit(ds, max_chirps=8, max_duration=0.2)).chirp_duration.max() <= 0.2
    with pytest.raises(InputError, match="max_duration"):
        fit(ds, max_duration=0.001)


def test_a_chirp_of_which_only_a_flank_was_recorded_is_marked():
    out = attributes(fit(record(sweeps([[-0.1, 20, 0, 0.3, 5, 0], [1.5, 40, 0, 0.1, 1, 0]]).real)))
    np.testing.assert_allclose(out.chirp_time[:2], [-0.1, 1.5], atol=0.01)
    assert out.chirp_inside.values[:3].tolist() == [False, True, False]
