"""Keep a second job out of an output, while letting a killed job be resumed.

A claim is a numbered file that is created only if absent, and the claim with the highest number is
the valid one. The holder locks that file where the file system allows, and rewrites it every few
seconds as a heartbeat. On the holder's machine, the lock or the process table tells at once whether
the holder is alive. Elsewhere only the heartbeat counts, because network file systems often grant
locks that other machines do not see.
"""

import json
import os
import socket
import sys
import threading
import time
import uuid
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from distdeim.errors import InputError, StorageError, logger
from distdeim.runtime.folder import Folder
from distdeim.store.result_format import WORK

CLAIMS = f"{WORK}/claims"
HEARTBEAT_SECONDS = 3.0
#: A claim that is watched for this long without a heartbeat is abandoned.
LEASE_SECONDS = 30.0
#: How far two machines' clocks may disagree. A claim with an older heartbeat is abandoned.
CLOCK_SKEW_SECONDS = 600.0
#: How far two processes may disagree on when their machine was booted. Windows only estimates it.
_BOOT_JITTER_SECONDS = 2.0


class Claim:
    """The right to write to one output, from construction until ``release``."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._descriptor: int | None = None
        self._stopped = threading.Event()
        self._record: dict[str, object] = {
            "token": uuid.uuid4().hex,
            "host": socket.gethostname(),
            "kernel": _boot_id(),
            "booted": psutil.boot_time(),
            "processes": _process_table(),
            "pid": os.getpid(),
            "started": _start_time(os.getpid()),
            "locked": False,
        }
        if earlier := _claim_numbers(folder):
            self._wait_until_abandoned(f"{CLAIMS}/{earlier[-1]}")
        self._number = earlier[-1] + 1 if earlier else 0
        self._key = f"{CLAIMS}/{self._number}"
        #: When the last two heartbeats on an object store began.
        self._beats = (time.time(),) * 2
        if not folder.put_new(self._key, self._contents()):
            raise _in_use_error(self._folder, {})
        self._heartbeat = threading.Thread(target=self._keep_beating, name="claim", daemon=True)
        self._heartbeat.start()
        try:
            if folder.local:
                with folder.naming("write", self._key):
                    self._descriptor = os.open(folder.local / self._key, os.O_RDWR)
                    self._record["locked"] = _lock(self._descriptor, wait=True) is True
                    self._beat()
            for number in earlier:
                folder.remove_file(f"{CLAIMS}/{number}")
        except BaseException:
            self.release()
            raise

    def held(self) -> bool:
        """Whether the claim still stands. A job that was frozen for long may have lost it."""
        if _claim_numbers(self._folder)[-1:] == [self._number]:
            # Numbers restart once every claim is released, so the token is compared too. The record
            # is unreadable only during a heartbeat.
            record = _parse(self._folder.get(self._key))
            if record.get("token", self._record["token"]) == self._record["token"]:
                return True
        self._beats = (0.0, 0.0)
        return False

    def _within_lease(self) -> bool:
        """Whether no other job can have found this claim abandoned, which takes no request to tell.

        One recent heartbeat would not do: after a long pause, it may have come just too late.
        """
        return not self._folder.local and 0 <= time.time() - self._beats[0] < LEASE_SECONDS / 2

    def check(self, *, trust_lease: bool = False) -> None:
        """Raise if the claim is lost. ``trust_lease`` leaves it to the heartbeat to notice that."""
        if not (trust_lease and self._within_lease()) and not self.held():
            raise StorageError(
                f"{self._folder.name} was removed or taken over by another job while this one "
                "was running. Run it again once the output is free."
            )

    def release(self) -> None:
        self._stopped.set()
        self._heartbeat.join(5)
        if self._descriptor is not None:  # Windows cannot remove a file that is open.
            descriptor, self._descriptor = self._descriptor, None
            with suppress(OSError):
                os.close(descriptor)
        with suppress(StorageError):
            if self.held():
                self._folder.remove_file(self._key)
        self._folder.remove_if_empty(CLAIMS)

    def _contents(self) -> bytes:
        # Padded to one length, so that rewriting it in place works on a full disk.
        return json.dumps({**self._record, "beat": time.time()}).ljust(512).encode()

    def _beat(self) -> None:
        if self._descriptor is not None:
            os.lseek(self._descriptor, 0, os.SEEK_SET)
            os.write(self._descriptor, self._contents())
        elif not self._folder.local and self.held() and not self._stopped.is_set():
            began = time.time()
            self._folder.put(self._key, self._contents())
            self._beats = (self._beats[1], began)

    def _keep_beating(self) -> None:
        while not self._stopped.wait(HEARTBEAT_SECONDS):
            with suppress(OSError):  # The lease outlasts a few missed beats.
                self._beat()
                if self._descriptor is not None:
                    os.fsync(self._descriptor)  # Otherwise NFS hides the beat from other machines.

    def _wait_until_abandoned(self, key: str) -> None:
        """Return once the holder of a claim is known to be gone. Raise if the holder is alive."""
        if (contents := self._folder.get(key)) is None:
            return
        record = _parse(contents)
        if alive := _is_alive(self._folder, key, record):
            raise _in_use_error(self._folder, record)
        if alive is False or time.time() - record.get("beat", time.time()) > CLOCK_SKEW_SECONDS:
            return
        message = "%s is claimed by a job on %s; watching for %.0f s whether it still runs"
        host = record.get("host", "another machine")
        logger.info(message, self._folder.name, host, LEASE_SECONDS)
        deadline = time.monotonic() + LEASE_SECONDS
        while time.monotonic() < deadline:
            time.sleep(HEARTBEAT_SECONDS / 3)
            if (latest := self._folder.get(key)) is None:
                return
            if latest != contents:
                raise _in_use_error(self._folder, record)


def refuse_if_claimed(folder: Folder) -> None:
    """Raise if a job is known to hold the output. A job on another machine is not waited for."""
    for number in _claim_numbers(folder)[-1:]:
        record = _parse(folder.get(f"{CLAIMS}/{number}"))
        if _is_alive(folder, f"{CLAIMS}/{number}", record):
            raise _in_use_error(folder, record)


def _claim_numbers(folder: Folder) -> list[int]:
    return sorted(int(name) for name in folder.names(CLAIMS) if name.isdecimal())


def _is_alive(folder: Folder, key: str, record: dict[str, Any]) -> bool | None:
    """Tell whether a claim's holder runs, or return None if this machine cannot know."""
    same_kernel = _is_from_this_kernel(record)
    if folder.local:
        with suppress(OSError), open(folder.local / key, "r+b") as file:
            free = _lock(file.fileno(), wait=False)
            if free is False:
                return True
            if free and same_kernel and record.get("locked"):
                return False
    if same_kernel and record.get("processes") == _process_table():
        if record.get("pid") == os.getpid():
            return None  # Another thread, or an earlier call that failed to release it.
        started = _start_time(record.get("pid", -1))
        # A margin for the boot time, which each process has subtracted, and for the rounding.
        return _are_close(started, record.get("started"), 100 * (_BOOT_JITTER_SECONDS + 1))
    return None


def _in_use_error(folder: Folder, record: Mapping[str, object]) -> InputError:
    holder = f" (process {record.get('pid')} on {record.get('host')})" if record else ""
    return InputError(
        f"{folder.name} is in use by another job{holder}. "
        "Wait for it to end, or choose another output."
    )


def _parse(contents: bytes | None) -> dict[str, Any]:
    with suppress(ValueError):
        if isinstance(record := json.loads(contents or b""), dict):
            return record
    return {}


def _lock(descriptor: int, *, wait: bool) -> bool | None:
    """Lock a file. Return False if another holds the lock, and None if there are no locks."""
    if sys.platform == "win32":
        return None
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except BlockingIOError:
        return False
    except OSError:
        return None
    return True


def _boot_id() -> str | None:
    """Identify a running Linux kernel. Containers on one machine share the kernel and its locks."""
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return None


def _is_from_this_kernel(record: Mapping[str, object]) -> bool:
    """Whether a claim was made on this machine since it was last booted."""
    if boot_id := _boot_id():
        return record.get("kernel") == boot_id
    same_boot = _are_close(psutil.boot_time(), record.get("booted"), _BOOT_JITTER_SECONDS)
    return same_boot and record.get("host") == socket.gethostname()


def _are_close(ours: float | None, recorded: object, margin: float) -> bool:
    return ours is not None and isinstance(recorded, int | float) and abs(ours - recorded) <= margin


def _process_table() -> str:
    """Identify the namespace in which this process's number is valid."""
    with suppress(OSError):
        return os.readlink("/proc/self/ns/pid")
    return ""


def _start_time(pid: int) -> int | None:
    """Return when a process started, in hundredths of a second, or None if it has ended.

    Process numbers are reused, so a number alone does not identify a process.
    """
    with suppress(psutil.Error, ValueError, TypeError):
        process = psutil.Process(pid)
        if process.status() != psutil.STATUS_ZOMBIE:
            # The time is counted from boot, so that setting the clock does not change it.
            return int(100 * (process.create_time() - psutil.boot_time()) + 0.5)
    return None
