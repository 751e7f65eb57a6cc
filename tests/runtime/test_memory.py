"""The refusal of a job that does not fit."""

import pickle

from distdeim.errors import InputError
from distdeim.runtime.memory import MemoryRefusal, refusal


def test_a_refusal_keeps_its_figures_and_notes_through_a_pickle():
    error = refusal("This job", 3 * 2**20, 2**20, "lower k")
    error.add_note("A note.")
    copy = pickle.loads(pickle.dumps(error))
    assert isinstance(copy, MemoryRefusal)
    assert isinstance(copy, InputError)
    assert (copy.needed, copy.allowed, copy.__notes__) == (3 * 2**20, 2**20, ["A note."])
    assert str(copy) == (
        "This job needs 3.00 MiB of memory, but 1.00 MiB is allowed. Raise memory, or lower k."
    )
