"""A folder that one job writes a store to: refused or claimed, worked in, and left tidy."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from typing import Self

from distdeim.errors import InputError, StorageError
from distdeim.files.folder import Denied, Folder
from distdeim.store.claim import Claim
from distdeim.store.header import WORK
from distdeim.store.refusals import refuse_overlap, refuse_unwritable


class Site(ABC):
    """It is claimed for the length of a ``with`` block. ``inputs`` are the paths that are read."""

    def __init__(self, folder: Folder, inputs: Sequence[str]) -> None:
        refuse_unwritable(folder)
        refuse_overlap(folder, inputs)
        self.folder = folder
        self._claim: Claim | None = None
        self._started = self._new_folder = False

    @abstractmethod
    def _needs_claim(self) -> bool:
        """Raise if what is there is in the way. Return whether there is anything to write."""

    @abstractmethod
    def _start(self) -> None:
        """Look again, as another job may just have ended. Set ``_started`` if work begins."""

    @abstractmethod
    def _tidy(self, error: BaseException | None) -> None:
        """Remove the work files that no later job needs."""

    def __enter__(self) -> Self:
        folder = self.folder
        try:
            if self._needs_claim():
                self._new_folder = bool(folder.local and not folder.local.exists())
                self._claim = Claim(folder)
                self._start()
        except BaseException as error:
            self.__exit__(None, None)
            if isinstance(error, Denied):
                raise InputError(f"{error}. Choose another output.") from None
            raise
        return self

    def __exit__(self, kind: object, error: BaseException | None, *traceback: object) -> None:
        try:
            # Untidiness must not hide the error, nor fail a job whose work is stored.
            with suppress(StorageError):
                if self._started and self._claim and self._claim.held():
                    self._tidy(error)
        finally:
            if self._claim:
                self._claim.release()
                self._claim = None
                self.folder.remove_if_empty(WORK)
            if self._new_folder:
                self.folder.remove_if_empty("")

    def _check_claim(self) -> None:
        if self._claim is None or not self._started:
            raise RuntimeError(f"{self.folder.name} is not open for writing")
        self._claim.check()
