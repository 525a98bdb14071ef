import signal
from contextlib import suppress

import pytest

from nlm_stream import termination
from nlm_stream.termination import Terminated, stopping_cleanly
from tests.engine.support import wait_until


class Finalised:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)


def swallowed():
    with suppress(BaseException):
        signal.raise_signal(signal.SIGTERM)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("lose_one", [Finalised, swallowed])
@pytest.mark.parametrize("go_on", [lambda: wait_until(lambda: False), lambda: None])
def test_a_signal_whose_exception_is_lost_still_ends_the_program(lose_one, go_on):
    with pytest.raises(Terminated) as end, stopping_cleanly():
        lose_one()
        go_on()
    assert end.value.code == 143 and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_a_second_signal_does_not_cut_the_tidying_short(monkeypatch):
    monkeypatch.setattr(termination, "_REMINDER_SECONDS", 0.001)
    tidied = []
    with pytest.raises(Terminated), stopping_cleanly():
        try:
            signal.raise_signal(signal.SIGTERM)
        finally:
            try:
                raise OSError
            except OSError:
                signal.raise_signal(signal.SIGTERM)
            tidied.append(True)
    assert tidied
