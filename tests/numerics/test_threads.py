"""Kernels that are cut short at a deadline."""

import signal
import time

import pytest

from pyoed.numerics.deadline import Deadline, Stopped, limited
from pyoed.numerics.threads import CutShort, counter, together


def test_ctrl_c_uses_up_the_counter_of_a_running_kernel():
    def work():
        signal.raise_signal(signal.SIGINT)
        while shared[0] < 10**5:
            time.sleep(1e-3)
            done.append(None)
            if len(done) == 10**5:
                return

    done = []
    with limited(None) as deadline, CutShort(deadline), pytest.raises(Stopped, match="interrupted"):
        shared = counter()
        together(work, 1)
    assert len(done) < 10**5
    together(done.clear, 1)  # outside the context, work runs again
    assert not done


def test_work_that_is_not_stopped_runs_once_and_keeps_its_errors():
    done = []
    with CutShort(Deadline()):
        with pytest.raises(ZeroDivisionError):
            together(lambda: 1 / 0, 1)
        for turn in range(8):
            together(lambda turn=turn: done.append(turn), 1)
    assert done == list(range(8))
