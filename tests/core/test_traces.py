"""Laziness, chunks and batches."""

import pickle

import numpy as np
import pytest
import xarray as xr

from chirpflow import InputError, attributes, detrend, extrema, fit, reconstruct, spectrum
from chirpflow.core.variables import VARIABLES
from chirpflow.kernels.paper import fit as paper
from chirpflow.steps import STEPS
from tests.steps.signals import METHODS, TIME, nothing_computed, record, survey


def everything(ds, method="pointwise"):
    out = attributes(fit(extrema(spectrum(detrend(ds, degree=3))), method=method, max_chirps=4))
    return out.assign(model=reconstruct(out))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("chunks", [{"line": 1, "trace": 1}, {"trace": 3, "time": 100}])
def test_any_chunking_is_lazy_and_gives_the_same_bits(method, chunks):
    ds = survey(2, 7)
    with nothing_computed():
        lazy = everything(ds.chunk(chunks), method)
    assert all(variable.chunks for variable in lazy.data_vars.values())
    expected = everything(ds, method)
    xr.testing.assert_identical(lazy.compute(), expected)
    for name, variable in expected.data_vars.items():
        assert lazy[name].dtype == variable.dtype == VARIABLES.get(name, VARIABLES["signal"]).dtype


@pytest.mark.parametrize("samples", [75, 1501, 20011])
def test_a_spectrum_has_the_same_bits_in_any_batch(samples):
    ds = record(np.random.default_rng(0).standard_normal((19, samples)), None)
    alone = [spectrum(ds.isel(trace=i)).spectrum for i in range(19)]
    np.testing.assert_array_equal(spectrum(ds).spectrum, alone)


def test_memory_layout_changes_no_bit_and_the_input_stays_as_it_was():
    ds = survey(5)
    frozen = np.asfortranarray(ds.signal.values)
    frozen.flags.writeable = False
    before = ds.copy(deep=True)
    xr.testing.assert_identical(everything(record(frozen)), everything(ds))
    xr.testing.assert_identical(ds, before)


def test_the_kernel_runs_once_a_chunk_for_all_outputs(monkeypatch):
    batches, kernel = [], paper.fit_paper
    monkeypatch.setattr(paper, "fit_paper", lambda *a, **k: batches.append(len(a[0])) or kernel(*a, **k))
    everything(survey(7).chunk(trace=3)).compute(scheduler="synchronous")
    assert sorted(batches) == [1, 3, 3]


def test_joining_slices_of_time_keeps_chunks_small():
    import dask.array

    samples = dask.array.zeros((40, 5000, 4096), chunks=(-1, -1, 64))
    out = detrend(xr.Dataset({"signal": (("line", "trace", "time"), samples)}))
    assert out.signal.data.chunksize[-1] == 4096
    assert 2**20 < np.prod(out.signal.data.chunksize) <= 2**22


def test_inputs_that_are_chunked_differently_are_aligned():
    ds = extrema(spectrum(survey(6)))
    mixed = ds.assign(spectrum=ds.spectrum.chunk(trace=4, omega=300), signal=ds.signal.chunk(trace=5))
    xr.testing.assert_identical(fit(mixed, method="pointwise").compute(), fit(ds, method="pointwise"))


def test_a_lazy_result_can_be_sent_to_another_process():
    lazy = everything(survey(2).chunk(trace=1))
    xr.testing.assert_identical(pickle.loads(pickle.dumps(lazy)).compute(), lazy.compute())


@pytest.mark.parametrize("lazy", [False, True])
def test_no_traces_give_an_empty_result(lazy):
    ds = record(np.empty((0, TIME.size)))
    out = everything(ds.chunk() if lazy else ds).compute()
    assert (out.chirp_time.shape, out.model.shape, out.fit_status.dtype) == ((0, 4), (0, 512), np.int8)


@pytest.mark.parametrize("step", ["detrend", "spectrum", "extrema", "fit"])
@pytest.mark.parametrize(
    ("ds", "message"),
    [
        (record().rename(signal="echo"), "no variable 'signal'.*'echo'"),
        (survey(2).rename(time="depth"), "no dimension 'time'.*'trace', 'depth'"),
        (record(TIME.astype(str)), "must be numbers"),
        (record().isel(time=slice(0)), "no samples"),
        (record().signal, "to_dataset"),
    ],
)
def test_what_is_no_signal_is_refused(step, ds, message):
    with pytest.raises(InputError, match=message):
        STEPS[step].function(ds)
