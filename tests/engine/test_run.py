"""What a run stores."""

import json
from datetime import datetime

import numpy as np
import pytest
import xarray as xr

import chirpflow
from chirpflow.core import spectra
from chirpflow.engine import job, source, workers
from tests.engine.running import FIT, assert_same_bits, cli, load, run, save, signals, workflow, written

OUTPUTS = ["out.zarr", "out.nc"]


@pytest.mark.parametrize("output", OUTPUTS)
def test_a_run_stores_what_the_python_steps_give(output):
    data = signals()
    data.signal[3], data.signal[7, 5] = 0, np.nan
    steps = ["detrend", "spectrum", "extrema", {"fit": FIT}, "attributes"]
    run(workflow(save(data, "in.zarr"), output, steps=steps))
    expected = chirpflow.extrema(chirpflow.spectrum(chirpflow.detrend(data)))
    expected = chirpflow.attributes(chirpflow.fit(expected, **FIT)).drop_vars(["signal", "spectrum", "omega"])
    result = load(output)
    xr.testing.assert_equal(result, expected)
    assert_same_bits(result, expected)
    for name in expected.variables:
        np.testing.assert_equal(
            {key: np.asarray(value) for key, value in result[name].attrs.items()}, expected[name].attrs
        )
    assert (result.chirpflow_format, result.survey) == (1, "test")
    xr.testing.assert_equal(chirpflow.reconstruct(result), chirpflow.reconstruct(expected))


@pytest.mark.parametrize("output", OUTPUTS)
def test_keep_stores_the_conditioned_signal_and_the_spectrum(output):
    data = signals()
    result = run(
        workflow(save(data, "in.zarr"), output, steps=["detrend", "spectrum"], keep=["signal", "spectrum"])
    )
    expected = chirpflow.spectrum(chirpflow.detrend(data))
    xr.testing.assert_equal(result, expected)


def test_the_result_is_opened_lazily():
    assert chirpflow.run(workflow(save(signals(), "in.zarr"), "out.zarr"), progress=False).chirp_alpha.chunks


def test_steps_that_would_store_nothing_are_refused(tmp_path):
    with pytest.raises(chirpflow.WorkflowError, match="store nothing"):
        run(workflow(save(signals(), "in.zarr"), "out.zarr", steps=["spectrum"]))
    assert not (tmp_path / "out.zarr").exists()


@pytest.mark.parametrize(
    ("chunks", "execution"),
    [((1, -1), {"partition_size": 7}), ((-1, 16), {"partition_size": None}), ((5, 50), {"workers": 1})],
)
def test_bits_and_fingerprint_do_not_depend_on_chunks_partitions_or_batches(chunks, execution, monkeypatch):
    first = run(workflow(save(signals(), "a.zarr"), "a.out.zarr", partition_size=24))
    monkeypatch.setattr(job, "BATCH_SAMPLES", 3 * 128)
    second = run(workflow(save(signals(), "b.zarr", chunks), "b.out.zarr", **execution))
    assert_same_bits(second, first)
    assert (
        json.loads(first.chirpflow_input)["fingerprint"] == json.loads(second.chirpflow_input)["fingerprint"]
    )


def test_the_fingerprint_tells_a_changed_sample_and_swapped_traces():
    changed, swapped = signals(), signals()
    changed.signal[5, 5] += 1e-12
    swapped.signal.values[[0, 1]] = swapped.signal.values[[1, 0]]
    results = [
        run(workflow(save(data, f"{number}.zarr"), f"{number}.out.zarr", partition_size=24))
        for number, data in enumerate([signals(), changed, swapped])
    ]
    assert len({json.loads(result.chirpflow_input)["fingerprint"] for result in results}) == 3


def cube():
    values = signals(35).signal.values.reshape(5, 7, -1)
    return xr.Dataset(
        {"signal": (("inline", "crossline", "time"), values)},
        {
            "inline": np.arange(5) + 10,
            "crossline": np.arange(7) + 20,
            "name": ("crossline", list("abcdefg")),
            "x": (("inline", "crossline"), np.arange(35.0).reshape(5, 7)),
            "time": np.arange(128) / 100,
        },
    )


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize("small", [2, 1000], ids=["coordinates by partition", "coordinates whole"])
def test_a_cube_keeps_its_coordinates(output, small, monkeypatch):
    monkeypatch.setattr(source, "_SMALL_COORDINATE", small)
    monkeypatch.setattr(source, "_SMALL_INDEX", small)
    run(workflow(save(cube().transpose("time", ...), "in.zarr", (40, 2, 3)), output))
    xr.testing.assert_equal(load(output), chirpflow.fit(cube(), **FIT).drop_vars("signal"))
    cli("verify", output)


@pytest.mark.parametrize("chunks", [(-1, -1, 16), (3, 4, 50)])
def test_a_chunk_that_spans_many_partitions_is_unpacked_once(chunks, monkeypatch):
    from zarr.storage import LocalStore

    save(cube(), "in.zarr", chunks)
    monkeypatch.setattr(source, "PARTITION_BYTES", 0)
    keys, get = [], LocalStore.get
    monkeypatch.setattr(
        LocalStore, "get", lambda self, key, *a, **k: keys.append(key) or get(self, key, *a, **k)
    )
    result = run(workflow("in.zarr", "out.zarr", partition_size=3))
    read = [key for key in keys if key.startswith("signal/") and key[7].isdigit()]
    assert len(read) == len(set(read)) > 0
    assert_same_bits(result, chirpflow.fit(cube(), **FIT))


@pytest.mark.parametrize("output", OUTPUTS)
def test_a_single_trace_needs_no_other_dim(output):
    data = signals().isel(trace=0)
    run(workflow(save(data, "in.zarr", (-1,)), output))
    xr.testing.assert_equal(load(output), chirpflow.fit(data, **FIT).drop_vars("signal"))
    cli("verify", output, "--refit", 1)


@pytest.mark.parametrize("output", [*OUTPUTS, "in.zarr"])
@pytest.mark.parametrize("start", [np.datetime64("2020-02-05T10:08:25.123456789"), np.timedelta64(7, "ns")])
def test_times_are_exact_and_unused_slots_are_not_a_time(output, start):
    data = signals(8).assign_coords(time=start + np.arange(128) * np.timedelta64(10, "ms"))
    data.signal[4:] = 0
    run(workflow(save(data, "in.zarr"), output, steps=[{"fit": FIT}, "attributes"]))
    result, expected = load(output), chirpflow.attributes(chirpflow.fit(data, **FIT))
    assert np.isnat(result.chirp_time[4:]).all()
    for name in ("chirp_time", "time", "time_origin"):
        assert result[name].values.tobytes() == expected[name].values.tobytes()


@pytest.mark.parametrize("output", OUTPUTS)
def test_awkward_coordinates_and_attributes_carry_over(output):
    coords = {
        "station": ("trace", ["Zürich", "", "b", "longer name"], {"note": None}),
        "live": ("trace", [True, False, True, True]),
        "shot": ("trace", np.array(["2020-01-01", "NaT", "1999-01-01", "2030-01-01"], "M8[ns]")),
        "count": ("trace", np.array([0, 1, 2**63 + 1, 3], "u8")),
        "gain": ("time", np.arange(128.0)),
        "site": "north",
        "depth": 0,
    }
    data = signals(4).assign_coords(coords)
    awkward = {
        "nested": {"a": [1, None]},
        "flag": True,
        "none": None,
        "mixed": [1, "a"],
        "empty": [],
        "big": 2**70,
    }
    data.attrs |= {**awkward, "a/b": 1, "numbers": [1.5, 2], "history": "recorded"}
    run(workflow(save(data, "in.zarr"), output))
    result = load(output)
    for name in coords:
        assert name in result.coords
        assert result[name].values.tolist() == data[name].values.tolist()
    for name, value in awkward.items():
        assert (json.loads(result.attrs[name]) if output == "out.nc" else result.attrs[name]) == value
    assert list(result.numbers) == [1.5, 2]
    earlier, line = result.history.split("\n")
    assert earlier == "recorded"
    assert datetime.fromisoformat(line.partition(": ")[0]).tzinfo
    cli("verify", output)


def test_netcdf_is_read_by_several_threads():
    signals().to_netcdf("in.nc")
    assert_same_bits(
        run(workflow("in.nc", "out.nc", workers=4, partition_size=2)), chirpflow.fit(signals(), **FIT)
    )


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize("gap", [-np.nan, complex(np.nan, np.nan)])
def test_a_partition_of_any_kind_of_nan_is_stored_intact(output, gap):
    data = signals(2).astype(type(gap))
    data.signal[0] = gap
    np.save("in.npy", data.signal.values)
    plan = workflow("in.npy", output, partition_size=1)
    plan["output"]["keep"] = ["signal"]
    run(plan)
    assert "complete and intact" in cli("verify", output).out


def test_the_closing_line_counts_a_shared_chirp_once():
    data = signals(4)
    data.signal[0] = 0
    steps = [{"fit": {"max_chirps": 2, "target_snr": None, "shared": "trace"}}]
    ended = cli("run", written(workflow(save(data, "in.zarr"), "out.zarr", steps=steps), "w.yaml"))
    for text in (ended.out, cli("status", "out.zarr").out):
        assert "4 traces, 2 shared chirps (6 over all traces), median SNR" in text


def test_the_summary_agrees_with_the_store():
    data = signals(25)
    data.signal[3] = 0
    ended = cli("run", written(workflow(save(data, "in.zarr"), "out.zarr"), "w.yaml"))
    result = load("out.zarr")
    median = float(result.fit_snr.median())
    assert f"25 traces, {int(result.n_chirps.sum())} chirps, median SNR {median:.1f} dB" in ended.out
    assert "24 limit reached, 1 empty trace" in ended.out
    assert "out.zarr" in ended.out
    assert "25 of 25 traces" in ended.err
    assert not set(ended.err) & set("\r\x1b")
    assert json.loads(cli("status", "out.zarr", "--json").out)["summary"]["median_snr"] == pytest.approx(
        median, abs=0.01
    )


@pytest.mark.parametrize("output", OUTPUTS)
def test_the_recorded_workflow_gives_the_same_bits_from_another_folder(output, tmp_path, monkeypatch):
    first = run(workflow(save(signals(), "in.zarr"), output, steps=["detrend", {"fit": FIT}]))
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    recorded = cli("workflow", tmp_path / output).out
    assert recorded == first.chirpflow_workflow
    assert "target_snr: 60" in recorded
    assert json.loads(first.chirpflow_versions)["numpy"] == np.__version__
    (tmp_path / "elsewhere/again.yaml").write_text(recorded)
    assert "Already complete" in cli("run", "again.yaml").out
    cli("run", "again.yaml", "--set", "output.path=again.zarr")
    assert_same_bits(load("again.zarr"), first)


def test_a_real_line_is_ingested_and_fitted(recordings):
    line = recordings / "segy/31_81_PR.sgy"
    cli("ingest", line, "line.zarr")
    xr.testing.assert_equal(load("line.zarr"), chirpflow.open_signals(line).load())
    direct = run(workflow(line, "direct.zarr", partition_size=None))
    assert direct.sizes["trace"] == 534
    assert (direct.fit_status > 0).all()
    assert_same_bits(run(workflow("line.zarr", "line.zarr", partition_size=None)), direct)


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize(("given", "named"), [(None, "CF-1.11"), ("ARM-1.2 CF-1.4", "CF-1.11 ARM-1.2")])
def test_a_result_and_its_reconstruction_name_their_conventions(output, given, named):
    data = signals(2).assign_attrs({"Conventions": given} if given else {})
    assert run(workflow(save(data, "in.zarr"), output)).Conventions == named
    chirpflow.write_reconstruction(output, "fit.nc")
    assert load("fit.nc").Conventions == named


def test_dask_is_given_the_partitions_and_does_them_in_order(monkeypatch):
    import dask.threaded

    graphs, get, order, compute = [], dask.threaded.get, [], job.Job.compute
    monkeypatch.setattr(workers, "_GRAPH_TASKS", 11)
    monkeypatch.setattr(
        dask.threaded, "get", lambda graph, *a, **k: graphs.append(len(graph)) or get(graph, *a, **k)
    )
    monkeypatch.setattr(job.Job, "compute", lambda *a: order.append(a[-1]["trace"].start) or compute(*a))
    run(workflow(save(signals(13), "in.zarr"), "out.zarr", partition_size=1, workers=1))
    assert (graphs, order) == ([11, 2], list(range(13)))


def test_a_spectrum_beyond_memory_is_refused_before_it_is_tried(monkeypatch):
    monkeypatch.setattr("chirpflow.core.spectra.memory_limit", lambda: 2**32)
    np.save("in.npy", np.zeros(10**6))
    with pytest.raises(chirpflow.InputError, match=r"pad=1024.* 30\.5 GiB of memory.* 4\.0 GiB"):
        run(workflow("in.npy", "out.zarr", steps=[{"spectrum": {"pad": 1024}}, "fit"]))


def test_short_traces_with_long_spectra_go_through_the_steps_a_few_at_a_time(monkeypatch):
    batches, transform = [], spectra.transform
    monkeypatch.setattr(
        spectra, "transform", lambda traces, *a: batches.append(len(traces)) or transform(traces, *a)
    )
    steps = [{"spectrum": {"pad": 1024}}, {"extrema": {"count": 1}}]
    run(workflow(save(signals(64), "in.zarr"), "out.zarr", steps=steps, partition_size=64, workers=1))
    assert 1 < max(batches) <= 2**26 // (128 * 1024 * 8)
    assert max(batches) < 64


@pytest.mark.parametrize(("traces", "kind"), [(1, chirpflow.InputError), (4, chirpflow.RunError)])
def test_running_out_of_memory_is_told_as_such(traces, kind, monkeypatch):
    transform = spectra.transform
    monkeypatch.setattr(
        spectra, "transform", lambda x, *a: np.empty(2**50) if len(x) == traces else transform(x, *a)
    )
    with pytest.raises(kind, match="not enough memory"):
        run(workflow(save(signals(8), "in.zarr"), "out.zarr", steps=["spectrum", "extrema"]))
