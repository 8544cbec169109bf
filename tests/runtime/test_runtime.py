import os
import subprocess
import sys

import numpy as np
import pytest

from nomagic import InputError
from nomagic.ansatz.products.elements import _transform
from nomagic.runtime.memory import require_memory
from nomagic.runtime.threads import share_out, using_threads
from nomagic.runtime.tuning import kernels_digest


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


def test_kernels_work_without_numba_s_private_classes(tmp_path):
    script = """
import sys
sys.modules["nomagic.runtime.tuning"] = None
import numba, nomagic
from nomagic.ansatz.products.elements import _transform
assert type(_transform) is type(numba.njit(lambda: 0))
print(nomagic.solve(nomagic.models.heisenberg(nomagic.models.chain(2)), 2).energy)
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=environment, check=True)
    assert float(done.stdout) == pytest.approx(-3)
    assert list(tmp_path.rglob("*.nbi"))


def test_the_cache_key_covers_every_file_of_kernels(tmp_path):
    def digest(callee, other):
        (tmp_path / "callee.py").write_text(f"\n@compiled\ndef f(): return {callee}")
        (tmp_path / "other.py").write_text(f"def g(): return {other}")
        return kernels_digest.__wrapped__(tmp_path)

    assert digest(1, 1) == digest(1, 2) != digest(2, 1)
    assert kernels_digest() in _transform._cache._index_key((), _transform.targetctx.codegen())
