"""What a command prints: a live bar on a terminal, and a few plain lines in a log file."""

import contextlib
import json
import logging
import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any

import jax
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from jaxbridge.core.displays import Pace
from jaxbridge.core.progress import watching
from jaxbridge.core.status import AccuracyWarning
from jaxbridge.data.labels import escaped

_LOG_PAUSE = 60.0  # seconds between two lines of progress in a log file


def printable(text: str, stream: Any) -> str:
    """One line, with escapes for controls and what cannot be encoded: a label may hold either."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return escaped(text).encode(encoding, "backslashreplace").decode(encoding)


class Screen(logging.Handler):
    """The `Listener` of a job, and the handler of the library's messages."""

    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json, self._doubts = as_json, list[str]()
        # Text from the user's files must not be read as markup.
        self._console = Console(
            stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True
        )
        self._bar = Progress(
            BarColumn(20),
            TimeElapsedColumn(),
            TextColumn("{task.description}", markup=False),
            console=self._console,
            transient=True,
            redirect_stdout=False,
            disable=not self._console.is_terminal,
        )
        self._task = self._bar.add_task("Reading", total=None)
        self._next_line = time.monotonic() + _LOG_PAUSE
        self._pace = Pace("")
        self.converged = True  # until a fit says otherwise

    def note(self, text: str) -> None:
        self._console.print(printable(text, sys.stderr))

    def emit(self, record: logging.LogRecord) -> None:
        self.note(record.getMessage())

    def say(self, phase: str) -> None:
        self._bar.update(self._task, description=phase)
        if not self._console.is_terminal:
            self.note(phase)

    def step(self, place: str) -> None:
        self._bar.update(self._task, description=place)
        if not self._console.is_terminal and (now := time.monotonic()) >= self._next_line:
            self._next_line = now + _LOG_PAUSE
            self.note(place)

    def count(self, done: int, total: int, unit: str) -> None:
        if unit != self._pace.unit:
            self._pace = Pace(unit)
        text = self._pace.describe(done, total)
        self._bar.update(self._task, completed=done, total=total)
        if done == total and len(self._pace.marks) > 1:
            self._next_line = time.monotonic()
        self.step(text)

    def show(self, table: str, record: str) -> None:
        self.converged = json.loads(record)["converged"]
        text = record if self._as_json else table
        self._tell_doubts(besides=text)
        if self._console.is_terminal:
            self._bar.stop()
        print("\n".join(printable(line, sys.stdout) for line in text.split("\n")), flush=True)
        self._bar.start()

    def _warning(self, message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        if issubclass(category, AccuracyWarning):  # held back, since the table may say the same
            self._doubts.append(str(message))
        elif "reading persistent compilation cache" in str(message):
            folder = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined, unused-ignore]
            self.note(
                f"An entry of the compilation cache is damaged. It is safe to delete {folder}."
            )
        else:
            self.note(f"Warning: {message}")

    def _tell_doubts(self, besides: str = "") -> None:
        for doubt in dict.fromkeys(self._doubts):
            if escaped(doubt) not in besides:
                self.note(f"Warning: {doubt}")
        self._doubts.clear()

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        logger = logging.getLogger("jaxbridge")
        logger.addHandler(self)
        try:
            with (
                self._bar if self._console.is_terminal else contextlib.nullcontext(),
                warnings.catch_warnings(),
                watching(),  # so that the verbs draw no bars of their own
            ):
                warnings.showwarning = self._warning
                yield
        finally:
            self._tell_doubts()
            logger.removeHandler(self)
