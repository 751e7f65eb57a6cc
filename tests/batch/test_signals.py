import signal
import time

import pytest

from distdeim.cli.terminal import exit_status, stop_message, stop_on_sigterm


def test_only_the_first_sigterm_interrupts_and_the_old_handler_returns():
    before, tidied = signal.getsignal(signal.SIGTERM), []

    def work():
        try:
            signal.raise_signal(signal.SIGTERM)
        finally:
            signal.raise_signal(signal.SIGTERM)
            tidied.append(True)

    with pytest.raises(KeyboardInterrupt) as stop, stop_on_sigterm():
        work()
    assert tidied
    assert signal.getsignal(signal.SIGTERM) is before
    assert exit_status(stop.value) == 143
    assert stop_message(stop.value).startswith("Terminated. Nothing was kept")


def test_ctrl_c_passes_on_the_outputs_advice():
    stop = KeyboardInterrupt()
    stop.add_note("Run it again.")
    assert (exit_status(stop), stop_message(stop)) == (130, "Interrupted. Run it again.")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_that_lands_in_a_finalizer_still_stops(number):
    class Unlucky:
        def __del__(self):
            signal.raise_signal(number)

    def job():
        Unlucky()
        time.sleep(5)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as stop, stop_on_sigterm():
            job()
    finally:
        signal.signal(signal.SIGINT, previous)
    assert exit_status(stop.value) == 128 + number
