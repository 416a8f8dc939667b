import threading
import time
from collections import Counter

import pytest

from recon_core.numerics.pool import core_left_free, parallel_map, thread_count


def _by_thread():
    def work(_):
        time.sleep(0.002)
        return threading.get_ident()

    return Counter(parallel_map(work, range(40 * thread_count())))


@pytest.mark.skipif(thread_count() < 2, reason="the only thread never pauses")
def test_one_thread_pauses_while_a_core_is_left_free():
    with core_left_free():
        counts = _by_thread()
    assert min(counts.values()) <= 2 or len(counts) < thread_count()
    assert min(_by_thread().values()) > 2
