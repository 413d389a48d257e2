"""Runs in a process of their own, so that a crash, a hang or a leak costs one row."""

import contextlib
import faulthandler
import os
import pickle
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import time
from typing import IO, Any

import psutil

from rsqp.compare._measure import Row, measure, new_row
from rsqp.compare._study import Run

START_SECONDS = 60.0  # for the interpreter and the imports, which no limit should count
RETIRE_MB = 250.0  # a process that stays larger would leave the next run less of its memory limit
LAST_WORDS = 20_000  # bytes of what a crashed process printed, which ends with its traceback
_SIGNALS = {number.value: number.name for number in signal.Signals}
_THREAD_VARIABLES = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"),
)


def _allowance(run: Run, phase: str) -> float:
    """Seconds after which a phase is killed. A solver that watches the clock ends well before."""
    limit = run.conditions.time_limit
    return {"start": START_SECONDS, "build": limit + 60, "judge": 10 * limit + 60}.get(
        phase, 1.1 * limit + 2
    )


class Worker:
    """One child process at a time, replaced whenever a run takes it down."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._threads = 0
        self._closed = False

    def run(self, run: Run) -> Row:
        process = self._process
        if process is None or process.poll() is not None or self._threads != run.conditions.threads:
            self._kill()
            process = self._start(run.conditions.threads)
        assert process.stdin is not None
        self._errors.truncate(0)
        with contextlib.suppress(OSError):  # if it has died, the wait below says how
            pickle.dump(run, process.stdin)
            process.stdin.flush()
        row = self._wait(run, process)
        if (
            row["status"] in ("crashed", "time_limit", "memory_limit")
            or _megabytes(process) > RETIRE_MB
        ):
            self._kill()
        return row

    def close(self) -> None:
        self._closed = True
        self._kill()

    def _wait(self, run: Run, process: "subprocess.Popen[bytes]") -> Row:
        phase, since = "start", time.monotonic()
        while True:
            with contextlib.suppress(queue.Empty):
                message = self._messages.get(timeout=0.05)
                if isinstance(message, dict):
                    return message
                if message is None:
                    return self._crashed(run, process)
                phase, since = message, time.monotonic()
                continue
            if time.monotonic() - since > _allowance(run, phase):
                limit = run.conditions.time_limit
                return new_row(
                    run,
                    "time_limit",
                    f"Killed in its {phase} phase, past the time limit of {limit:g} s.",
                )
            if _megabytes(process) > (memory := run.conditions.memory_limit):
                return new_row(
                    run, "memory_limit", f"Killed past the memory limit of {memory:g} MB."
                )

    def _crashed(self, run: Run, process: "subprocess.Popen[bytes]") -> Row:
        code = process.wait()
        cause = (
            f"was killed by {_SIGNALS.get(-code, -code)}"
            if code < 0
            else f"exited with status {code}"
        )
        said = ""
        with contextlib.suppress(ValueError):  # closed by an interrupt
            self._errors.seek(max(0, self._errors.seek(0, os.SEEK_END) - LAST_WORDS))
            said = self._errors.read().decode(errors="replace").partition("Extension modules")[0]
        last = said.partition("Fatal Python error")[0].strip()[-300:]
        return new_row(run, "crashed", f"The process {cause}. {last}".strip()) | {
            "traceback": said or None
        }

    def _start(self, threads: int) -> "subprocess.Popen[bytes]":
        if self._closed:
            raise RuntimeError("the study has ended")
        environment = os.environ | dict.fromkeys(_THREAD_VARIABLES, str(threads))
        environment["PYTHONPATH"] = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
        self._errors = tempfile.TemporaryFile("a+b", buffering=0)  # noqa: SIM115 - closed in _kill
        self._messages: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._threads = threads
        process = self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", "from rsqp.compare._isolation import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._errors,
            env=environment,
            start_new_session=True,  # Ctrl-C is for the runner, and must not become a row
        )
        threading.Thread(target=_relay, args=(process.stdout, self._messages), daemon=True).start()
        return process

    def _kill(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            with contextlib.suppress(psutil.Error):
                for child in psutil.Process(process.pid).children(recursive=True):
                    child.kill()
            process.kill()
            process.wait()
            self._errors.close()
            with contextlib.suppress(OSError):
                assert process.stdin is not None
                process.stdin.close()


def _relay(stream: IO[bytes], messages: "queue.SimpleQueue[Any]") -> None:
    with stream, contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            messages.put(pickle.load(stream))
    messages.put(None)


def _megabytes(process: "subprocess.Popen[bytes]") -> float:
    try:
        return float(psutil.Process(process.pid).memory_info().rss / 1e6)
    except psutil.Error:
        return 0.0


def serve() -> None:
    """The child's loop. What a model or a solver prints goes to the error file."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    faulthandler.enable(all_threads=False)

    def send(message: Any) -> None:
        if isinstance(message, str):  # if the runner is gone, a hang must still end
            faulthandler.dump_traceback_later(_allowance(run, message) + 10, exit=True)
        pickle.dump(message, replies)
        replies.flush()

    while requests.peek(1):
        run = pickle.load(requests)
        send(measure(run, send))
        faulthandler.cancel_dump_traceback_later()
