from pathlib import Path

import numpy as np
import pytest
import scipy.io

from chirpflow import InputError, open_signals
from tests.io.files import CHIRPS, interval, mat

WAVE = CHIRPS[0] + 1j * CHIRPS[1]
TIMES = np.arange(600) * 4e-7
both = pytest.mark.parametrize("version", [5, 7.3])


@both
@pytest.mark.parametrize("values", [WAVE, WAVE[:, None].astype("c8"), CHIRPS[0].astype("i2")])
@pytest.mark.parametrize(
    "beside",
    [
        {"Fs": 2.5e6},
        {"sample_rate": np.int32(2_500_000), "title": "a long line of text"},
        {"dt": 4e-7, "gain": 3.0},
        {"t": TIMES[:, None], "fs_MHz": 2.5},
        {"Time": TIMES},
        {"settings": {"samplingFrequency": 2.5e6}},
    ],
)
def test_a_vector_has_the_rate_that_is_beside_it(tmp_path, version, values, beside):
    ds = open_signals(mat(tmp_path / "a", version, x=values, **beside))
    np.testing.assert_array_equal(ds.signal, values.reshape(1, -1))
    assert interval(ds) == pytest.approx(4e-7)
    assert ds.time.units == "s"


@both
def test_a_struct_has_its_own_rate_and_carrier(tmp_path, version):
    runs = {"a": {"x": WAVE, "fs": 1e3, "fc": 1e9}, "b": {"x": -WAVE, "fs": 2e3}}
    path = mat(tmp_path / "a", version, **runs, fs=5.0)
    one, other = open_signals(path, variable="a.x"), open_signals(path, variable="b/x")
    np.testing.assert_array_equal(other.signal[0], -WAVE)
    assert [interval(one), interval(other)] == pytest.approx([1e-3, 5e-4])
    assert (one.carrier_frequency, "carrier_frequency" in other) == (1e9, False)
    with pytest.raises(InputError, match=r"set `variable`.*a/x.*b/x"):
        open_signals(path)


@both
@pytest.mark.parametrize(
    ("shape", "beside", "samples"),
    [((600, 3), {}, 600), ((3, 600), {}, 600), ((40, 45), {}, 40), ((40, 45), {"t": TIMES[:45]}, 45)],
)
def test_the_time_axis_of_a_matrix_is_told_with_the_way_to_change_it(
    tmp_path, version, shape, beside, samples
):
    values = CHIRPS.reshape(shape)
    ds = open_signals(path := mat(tmp_path / "a", version, x=values, **beside))
    expected = values if shape[1] == samples else values.T
    np.testing.assert_array_equal(ds.signal, expected)
    other = ds.input_notes.partition("`dim: ")[2][:5]
    np.testing.assert_array_equal(open_signals(path, dim=other, sample_interval=1).signal, expected.T)


@both
@pytest.mark.parametrize("beside", [{"t": 1e3 * TIMES}, {"Ts": 1.0}])
def test_two_rates_that_disagree_are_refused(tmp_path, version, beside):
    with pytest.raises(InputError, match=r"disagrees.*Set `sample_interval`"):
        open_signals(path := mat(tmp_path / "a", version, x=WAVE, fs=2.5e6, **beside))
    assert interval(open_signals(path, sample_interval=0.5)) == 0.5


def test_a_cell_is_not_passed_over_in_silence(tmp_path):
    path = mat(tmp_path / "a", 5, echoes=np.array([WAVE, WAVE[:9]], object), gain=np.ones(5))
    assert "also holds: echoes" in open_signals(path).input_notes
    with pytest.raises(InputError, match="'echoes' is a cell"):
        open_signals(path, variable="echoes")


@pytest.mark.parametrize("name", ["testcomplex_6.1_SOL2", "testcomplex_7.4_GLNX86", "testhdf5_7.4_GLNX86"])
def test_files_that_matlab_wrote(name):
    if not (path := Path(scipy.io.matlab.__file__).parent / f"tests/data/{name}.mat").exists():
        pytest.skip("this SciPy comes without its test files")
    angles = np.arange(9) * np.pi / 4
    expected = np.exp(1j * angles) if "complex" in name else angles
    np.testing.assert_allclose(open_signals(path).signal[0], expected, atol=1e-15)
