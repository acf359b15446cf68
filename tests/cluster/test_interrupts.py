import itertools
import sys

import pytest

from coded_als.base.errors import CodedALSError
from coded_als.loopback.cluster import Service
from tests.support.processes import until


def is_interrupted(function, step):
    """Call a function with a Ctrl-C at its step-th call or return. Say if it got that far."""
    steps = itertools.count()

    def interrupt(*_):
        if next(steps) == step:
            raise KeyboardInterrupt

    try:
        sys.setprofile(interrupt)
        function()
        sys.setprofile(None)
    except KeyboardInterrupt:
        return True
    return False


@pytest.fixture
def worker(tmp_path):
    service = Service("worker_service", 0, tmp_path, group=0)
    service.start()
    yield service
    service.process.kill()


@pytest.mark.timeout(20)
def test_a_service_stops_wherever_ctrl_c_interrupted_a_check_of_it(worker):
    step = 0
    while is_interrupted(worker.check, step):
        step += 1
    worker.stop()
    assert step > 2
    assert worker.process.returncode is not None


def test_a_check_names_the_signal_that_ended_a_service(worker):
    worker.process.kill()
    with pytest.raises(CodedALSError, match="ended by the signal 9"):
        until(worker.check)
    assert worker.process.wait() == -9
