import math

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from chirpflow.core.layout import Layout, count, select
from chirpflow.engine.partitions import even_shares
from chirpflow.engine.source import PARTITION_BYTES

DIMS = st.dictionaries(st.sampled_from("abc"), st.integers(1, 9), max_size=3)


@settings(derandomize=True, deadline=None, database=None)
@given(DIMS, st.integers(1, 100), DIMS)
def test_partitions_cover_each_trace_once_and_are_no_larger_than_asked(sizes, traces, preferred):
    layout = Layout.cut(sizes, traces, preferred)
    covered = np.zeros(tuple(sizes.values()), int)
    for region in layout:
        covered[select(region, layout.dims)] += 1
        assert 1 <= count(region) <= traces
    assert (covered == 1).all()


def chosen(traces, chunk=1, samples=512, workers=2):
    return even_shares(
        {"trace": traces}, {"trace": chunk}, samples=samples, trace_bytes=12 * samples, workers=workers
    )


def test_a_short_line_keeps_every_worker_busy():
    assert len(chosen(534, 534, 1501)) == 8


def test_partitions_are_whole_chunks_of_the_input_and_do_not_grow_with_the_archive():
    for traces in (40_000, 400_000, 2**29):
        (size,) = chosen(traces, 1000).chunks
        assert size % 1000 == 0
        assert PARTITION_BYTES / 2 < size * 12 * 512 <= PARTITION_BYTES


def test_a_trace_larger_than_a_partition_gets_one_to_itself():
    assert math.prod(chosen(100, samples=10**7).chunks) == 1


def test_whole_chunks_of_the_input_give_way_to_even_shares():
    for traces, chunk in [(29_776, 256), (27_200, 256), (1400, 64), (5000, 1000), (9000, 100)]:
        sizes = [count(region) for region in chosen(traces, chunk)]
        assert sum(sizes[::2]) <= 1.02 * traces / 2
