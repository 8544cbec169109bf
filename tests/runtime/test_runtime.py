import numpy as np
import pytest

from nomagic import InputError
from nomagic.runtime.memory import require_memory
from nomagic.runtime.threads import share_out, using_threads


@pytest.mark.parametrize(("threads", "size"), [(1, 5), (2, 1), (3, 10), (4, 0)])
def test_every_item_is_shared_out_once(threads, size):
    counts = np.zeros(size)

    def task(start, stop):
        counts[start:stop] += 1

    with using_threads(threads):
        share_out(task, size, work=1e12)
    assert counts.tolist() == [1] * size


def test_a_failure_in_a_thread_reaches_the_caller():
    with using_threads(2), pytest.raises(ZeroDivisionError):
        share_out(lambda start, stop: 1 / (start == 0), 2, work=1e12)


def test_a_refusal_gives_the_need_and_the_largest_cause():
    with pytest.raises(InputError, match=r"3\.4 GB .* 1 GB: shrink the large part"):
        require_memory({"shrink the small part": 1e9, "shrink the large part": 2e9}, max_memory=1000)
