"""Whatever a header says, the answer is a Dataset that the file can back, or an InputError."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from chirpflow import InputError
from chirpflow.io.opening import open_source
from tests.io.files import CHIRPS, write

# The file to change, the bytes of its header, and those that say how the samples are stored.
HEADERS = {
    "miniSEED": ("miniSEED", ".dat", range(56), [*range(6, 36), *range(39, 56)]),
    "second record": ("miniSEED", ".dat", range(256, 312), [*range(262, 312)]),
    "SEED": ("SEED", ".dat", range(30), [6, 19, 20]),
    "SAC": ("SAC", ".dat", [*range(24), *range(280, 344), *range(420, 448)], []),
    "DZT": ("DZT", ".dat", range(56), [*range(2, 8), 52, 53]),
    "DT1": ("DT1", ".dat", range(32), []),
    "HD": ("DT1", ".HD", range(120), []),
    "RAD": ("RD3", ".rad", range(110), range(12)),
    "NumPy": ("NumPy", ".dat", range(80), range(10, 80)),
    "WAV": ("WAV", ".dat", range(44), [*range(16, 24), *range(32, 44)]),
    "CSV": ("CSV", ".dat", range(40), range(4, 40)),
}
BYTES = st.sampled_from([0, 1, 0x7F, 0x80, 0xFF, *b'09-., \n"e']) | st.integers(0, 255)


@pytest.mark.parametrize("name", HEADERS)
def test_a_mutated_header_gives_the_samples_or_a_refusal(tmp_path, name):
    kind, suffix, header, layout = HEADERS[name]
    options, expected = write(kind, path := tmp_path / "a.dat", CHIRPS[:, :300] if kind == "CSV" else CHIRPS)
    target = path.with_suffix(suffix)
    original = target.read_bytes()
    open_source(path, **options).load()

    @settings(max_examples=30, derandomize=True, deadline=None, database=None)
    @given(st.dictionaries(st.sampled_from(header), BYTES, min_size=1, max_size=3))
    @example({header[6]: 0})
    @example({header[10]: 0xFF, header[-1]: 0x7F})
    def check(changes):
        target.write_bytes(bytes(changes.get(place, byte) for place, byte in enumerate(original)))
        tracemalloc.start()
        try:
            ds = open_source(path, **options).load()
        except InputError as error:
            message = str(error)
        else:
            message = None
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        assert peak < 2**24
        if message:
            assert str(tmp_path) in message
            return
        assert ds.signal.count() <= 8 * path.stat().st_size
        if not set(changes) & set(layout):
            values = ds.signal.values[np.isfinite(ds.signal.values)]
            np.testing.assert_array_equal(np.sort(values), np.sort(expected, axis=None))

    check()
