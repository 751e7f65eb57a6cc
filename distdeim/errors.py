"""The exceptions, the warning and the log that users see."""

import inspect
import logging
import reprlib
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

logger = logging.getLogger("distdeim")

#: The most characters of one value in a message.
_VALUE_LENGTH = 120
#: The most characters that are quoted from another library's message.
_CAUSE_LENGTH = 600
#: The most characters of a whole message, which only a name or path of absurd length reaches.
_MESSAGE_LENGTH = 1500


class InputError(ValueError):
    """The input or an option cannot be used.

    The message names the cause and the remedy. This is a subclass of ``ValueError``.

    See Also
    --------
    StorageError : A read or write failed.

    Examples
    --------
    >>> import numpy as np
    >>> import distdeim
    >>> try:
    ...     distdeim.svd(np.eye(3), 5)
    ... except distdeim.InputError as error:
    ...     print(error)
    k=5 exceeds the 3 columns of the array (shape 3 x 3). Pass k <= 3.
    """

    def __str__(self) -> str:
        return shortened(super().__str__(), _MESSAGE_LENGTH)


class StorageError(OSError):
    """A read or write failed while a job was running.

    The message names the path. Typical causes are a damaged chunk, a full disk and a lost
    connection. If the job had an ``out``, repeating the call resumes it from its checkpoints. This
    is a subclass of ``OSError``.

    See Also
    --------
    InputError : The input or an option cannot be used.

    Examples
    --------
    >>> from pathlib import Path
    >>> import numpy as np
    >>> import zarr
    >>> import distdeim
    >>> zarr.save_array("A.zarr", np.eye(20))
    >>> _ = Path("A.zarr/c/0/0").write_bytes(b"damaged")
    >>> try:
    ...     distdeim.svd("A.zarr", 2)
    ... except distdeim.StorageError as error:
    ...     print("A.zarr" in str(error))
    True
    """


def note_resumable(error: BaseException, kept: str) -> None:
    """Add a note that the stopped job can be resumed. ``kept`` says which work was saved."""
    error.add_note(f"{kept} Run the same job again to resume.")
    vars(error)["distdeim_resumable"] = True


def is_resumable(error: BaseException | None) -> bool:
    """Whether ``note_resumable`` has marked an exception."""
    return bool(getattr(error, "distdeim_resumable", False))


class DistdeimWarning(UserWarning):
    """The result is valid, but may not be what you expected.

    For example, rows without data were left out, the numerical rank is below k, or the included
    rows are ill-conditioned. This is a subclass of ``UserWarning``, which Python's ``warnings``
    module can silence or turn into an error.

    See Also
    --------
    InputError : The input or an option cannot be used.

    Examples
    --------
    >>> import warnings
    >>> import numpy as np
    >>> import distdeim
    >>> with warnings.catch_warnings(action="ignore", category=distdeim.DistdeimWarning):
    ...     distdeim.svd(np.ones((5, 4)), 2)
    <SVD of rank 1 of a 5 x 4 matrix, by exact>
    """


#: What a warning is about, if a caller within the package may want to leave it out.
Topic = Literal["gaps", "rank"] | None

_withheld: ContextVar[list[tuple[str, Topic]] | None] = ContextVar("withheld", default=None)

#: Dask, pandas and xarray swap the process's warning filters while they build a graph or decode
#: a table. Two threads that do so at once leave the wrong filters behind, so they take turns.
warning_filter_lock = threading.RLock()


def warn(message: str, topic: Topic = None) -> None:
    """Issue a ``DistdeimWarning`` that points at the caller's line, outside this package."""
    if (messages := _withheld.get()) is not None:
        messages.append((message, topic))
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("distdeim."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DistdeimWarning, stacklevel=level)


@contextmanager
def withholding_warnings() -> Iterator[list[tuple[str, Topic]]]:
    """Collect this thread's warnings in place of issuing them. Other threads notice nothing."""
    messages: list[tuple[str, Topic]] = []
    token = _withheld.set(messages)
    try:
        yield messages
    finally:
        _withheld.reset(token)


@contextmanager
def warning_once(but: Topic) -> Iterator[None]:
    """Issue each distinct warning once, at the end, and drop the warnings on the topic ``but``."""
    with withholding_warnings() as messages:
        yield
    for message, topic in dict.fromkeys(messages):
        if topic != but:
            warn(message, topic)


class _Abbreviator(reprlib.Repr):
    """Shows the start of a container, and only the type and shape of an array or a table."""

    def __init__(self) -> None:
        super().__init__()
        self.maxlevel, self.maxstring, self.maxother = 2, _VALUE_LENGTH, _VALUE_LENGTH

    def repr_int(self, x: int, level: int) -> str:
        return repr(x) if abs(x) < 10**40 else f"<an integer of {x.bit_length()} bits>"

    def repr_instance(self, x: object, level: int) -> str:
        # The shape of a Dask frame is lazy, and asking for its size would compute it.
        shape = getattr(x, "shape", None)
        if isinstance(shape, tuple) and shape:
            sides = " x ".join(str(side) if isinstance(side, int) else "?" for side in shape)
            return f"<{type(x).__name__} of shape {sides}>"
        return " ".join(super().repr_instance(x, level).split())


def abbreviated(value: object) -> str:
    """Return ``repr(value)`` for a message: one short line, however large the value is."""
    return shortened(_Abbreviator().repr(value), _VALUE_LENGTH)


def shortened(text: str, length: int = _CAUSE_LENGTH) -> str:
    """Return a text, or its two ends if it has more than ``length`` characters."""
    half = (length - 3) // 2
    return text if len(text) <= length else f"{text[:half]}...{text[-half:]}"


def one_line(error: BaseException) -> str:
    """Return another library's message as one line."""
    return " ".join(str(error).split())
