import numpy as np
import pytest
import xarray as xr

from chirpflow import InputError, events, reconstruct
from tests.steps.sections import ONE, T, folded, in_cube, labelled, listed, noisy, snr

BOTH = ["inline", "crossline"]
QUICK = {"repeats": 1, "per_trace": 0.3}
EVENT = {name: ONE[name] for name in ("amplitude", "time", "frequency", "rate", "duration", "phase")} | {
    "extent_x": 60.0,
    "extent_y": 100.0,
    "skew": 0.4,
    "dip_x": 3e-4,
    "dip_y": -1e-4,
    "curvature_x": 1e-6,
    "curvature_y": -4e-7,
    "curvature_xy": 5e-7,
    "drift_x": 4e-3,
    "drift_y": -3e-3,
}
Y, X = np.arange(20) * 25.0, np.arange(26) * 12.5


def as_list(cube, order=None, **labels):
    """The traces one after another, as SEG-Y has them."""
    inline, crossline = np.meshgrid(
        100 + 2 * np.arange(cube.shape[0]), 7 + np.arange(cube.shape[1]), indexing="ij"
    )
    ds = labelled(
        cube.reshape(-1, cube.shape[-1]), inline=inline.ravel(), crossline=crossline.ravel(), **labels
    )
    return ds if order is None else ds.isel(trace=order)


@pytest.mark.parametrize("heading", [0.0, 130.0])
def test_one_event_comes_back_with_its_numbers_and_its_true_dip_and_azimuth(heading):
    cos, sin = np.cos(np.radians(heading)), np.sin(np.radians(heading))
    east, north = X * cos + Y[:, None] * sin, Y[:, None] * cos - X * sin
    positions = {
        name: ("trace", at.ravel(), {"units": "m"}) for name, at in (("cdp_x", east), ("cdp_y", north))
    }
    out = events(as_list(in_cube(Y - 240, X - 160, T, EVENT), **positions), repeats=1, target_snr=50)
    (found,) = listed(out)
    for name, value in EVENT.items():
        assert found[name] == pytest.approx(value, rel=0.03), name
    assert Y[found["inline"]] + found["centre_y"] == pytest.approx(240, abs=1)
    assert X[found["crossline"]] + found["centre_x"] == pytest.approx(160, abs=1)
    assert found["dip"] == pytest.approx(np.hypot(3e-4, 1e-4), rel=0.01)
    assert found["azimuth"] == pytest.approx(heading + np.degrees(np.arctan2(3, -1)), abs=0.5)


def test_the_reconstruction_is_the_formula_whichever_dim_comes_first():
    ds = labelled(noisy(folded(7, 12, samples=64, layers=3), 20))
    out = events(ds.transpose("crossline", "time", "inline"), along=BOTH, spacing=[25, 12.5], **QUICK)
    expected = sum(
        in_cube(Y[:7] - Y[e["inline"]] - e["centre_y"], X[:12] - X[e["crossline"]] - e["centre_x"], T[:64], e)
        for e in listed(out)
    )
    np.testing.assert_allclose(reconstruct(out).transpose(*BOTH, "time"), expected, atol=1e-4)
    np.testing.assert_allclose(reconstruct(events(ds, **QUICK)), expected, atol=1e-4)


def test_a_cube_is_denoised_better_than_its_lines():
    cube = folded(12, 20, samples=96, layers=4)
    whole, lines = (
        snr(cube, reconstruct(events(labelled(noisy(cube, 0)), along=along, false_alarm=0.01, repeats=2)))
        for along in (BOTH, "crossline")
    )
    assert whole > lines + 2


def test_where_four_tiles_meet_the_fit_is_as_good_as_elsewhere():
    cube = noisy(folded(80, 80, samples=32, layers=2), 20)
    out = events(labelled(cube), repeats=1, per_trace=0.06)
    assert out.tile_before.max() < 60
    left = ((cube - reconstruct(out).values) ** 2).sum(axis=-1)
    for seam in (left[44:52], left[:, 44:52], left[44:52, 44:52]):
        assert 0.6 < seam.mean() / left.mean() < 1.2


def test_lines_that_are_unlike_get_events_one_line_wide():
    cube = np.array([folded(40, seed=seed, samples=96, layers=3) for seed in range(4)])
    cube = np.array([np.roll(line, 9 * number, axis=-1) for number, line in enumerate(cube)])
    ds = labelled(
        cube.reshape(160, -1),
        file=np.repeat(["l1", "l10", "l2", "l3"], 40),
        trace_in_file=np.tile(np.arange(40), 4),
    )
    out = events(ds, along=["file", "trace_in_file"], repeats=1, per_trace=1)
    assert out.file.values.tolist() == ["l1", "l2", "l3", "l10"]
    strongest = listed(out)[:20]
    assert (
        np.median([e["extent_y"] for e in strongest])
        < 0.6
        < 4
        < np.median([e["extent_x"] for e in strongest])
    )
    assert snr(cube[[0, 2, 3, 1]], reconstruct(out)) > 15


@pytest.mark.parametrize("order", ["inline", "crossline", "falling", "shuffled"])
def test_a_list_of_traces_with_holes_is_fitted_as_its_grid(order):
    cube, numbers = folded(6, 9, samples=48, layers=2), np.arange(54).reshape(6, 9)
    held = (np.add(*np.indices((6, 9))) > 1) & (numbers != 31) & (numbers // 9 != 4)
    orders = {
        "inline": numbers[held],
        "crossline": numbers.T[held.T],
        "falling": numbers[held][::-1],
        "shuffled": np.random.default_rng(0).permutation(numbers[held]),
    }
    out = events(as_list(cube, orders[order]), along=BOTH, repeats=1, per_trace=1)
    if order != "shuffled":  # the grid runs as the traces do
        assert out.trace_in_file.values[out.trace_in_file >= 0].tolist() == list(range(held.sum()))
    out = out.assign(filled=reconstruct(out, fill=True)).sortby(BOTH).transpose(*BOTH, ...)
    assert out.inline.values.tolist() == list(range(100, 112, 2))
    np.testing.assert_array_equal(out.signal, np.where(held[..., None], cube, np.nan))
    np.testing.assert_array_equal(out.fit_status == 5, ~held)
    assert snr(cube, out.filled) > 20


CUBE = folded(4, 5, samples=32, layers=1)


@pytest.mark.parametrize(
    ("ds", "options", "cause"),
    [
        (as_list(CUBE, [0, 1, 5, 6, 6]), {"along": BOTH}, "several traces have inline 102, crossline 8"),
        (as_list(CUBE), {"along": ["inline", "xline"]}, "no such label as 'xline'"),
        (
            labelled(np.ones((30, 16)), a=np.arange(30), b=np.arange(30)),
            {"along": ["a", "b"]},
            "fill too little",
        ),
        (labelled(CUBE), {"along": ["inline", "inline"]}, "one dim of 'signal', or two"),
        (labelled(CUBE), {"gather": "inline"}, "does not go with a cube"),
        (labelled(CUBE), {"spacing": "inline"}, "metres between traces"),
        (labelled(CUBE), {"azimuths": [10, 190]}, "span no grid"),
        (as_list(CUBE, time_origin=np.arange(20.0) // 10), {"along": BOTH}, "share one time axis"),
    ],
)
def test_what_is_no_cube_is_refused_with_its_cause(ds, options, cause):
    with pytest.raises(InputError, match=cause):
        xr.Dataset.compute(events(ds, **options))
