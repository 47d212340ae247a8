"""Turns any exception into a line that a user of the command can act on, and an exit status."""

import contextlib
import re
import signal
import sys
import threading
import traceback
from collections.abc import Iterator, Mapping
from typing import Any

import click

from mgard_dask.cli.console import Session
from mgard_dask.errors import NO_VALUE, OVERWRITE, Example, Message, Option, StoreError

_FAILED, _INTERRUPTED = 1, 130


def _as_typed(value: Any) -> str:
    if isinstance(value, Mapping):
        return ",".join(f"{name}={_as_typed(each)}" for name, each in value.items())
    if isinstance(value, slice):
        return f"[{value.start}:{value.stop}]"
    if isinstance(value, list | tuple):
        return ",".join(map(_as_typed, value))
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _as_flag(option: Option) -> str:
    flag = "--overwrite" if option == OVERWRITE else f"--{option.name.replace('_', '-')}"
    if option == OVERWRITE or option.value is True or option.value is NO_VALUE:
        return flag if option.variable is None else f"{flag} for {option.variable!r}"
    value = repr(option.value) if isinstance(option.value, str) else _as_typed(option.value)
    return f"{flag} {value}" if option.variable is None else f"{flag} {option.variable}={value}"


def with_flags(error: BaseException) -> str:
    """The message of an exception, with its options spelled as flags."""
    if len(error.args) != 1 or not isinstance(message := error.args[0], Message):
        return str(error)
    return "".join(
        _as_flag(part) if isinstance(part, Option) else _as_typed(part.value) if isinstance(part, Example) else part
        for part in message.parts
    )


def _describe(error: Exception, advice: str) -> str:
    kind, text = type(error), with_flags(error).strip()
    package = kind.__module__.partition(".")[0]
    if isinstance(error, click.UsageError):
        command = error.ctx.command_path if error.ctx else "mgard-dask"
        return f"{error.format_message()} See '{command} --help'."
    if isinstance(error, click.ClickException):
        return error.format_message()
    if isinstance(error, MemoryError):
        return "Out of memory. Try fewer --threads, or compress with a smaller --tile."
    if kind.__name__ == "KilledWorker":
        return f"Workers died again and again on one task, most often for lack of memory. Give them more. {advice}"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}{f': {error.filename!r}' if error.filename else ''}. {advice}"
    if package in ("botocore", "aiobotocore", "aiohttp"):
        return f"The storage failed: {text.rstrip('.')}. Check the URL, --storage-options and credentials. {advice}"
    if isinstance(error, ImportError) and "s3fs" in text:
        return "S3 needs s3fs. Install mgard-dask[s3]."
    if isinstance(error, ValueError | OSError | ImportError) and text:
        return text
    return f"{kind.__name__}{f': {text}' if text else ''}. --debug shows where. {advice}"


def explain(error: Exception, session: Session) -> int:
    if session.debug:
        print(session.scrubbed("".join(traceback.format_exception(error))), file=sys.stderr, end="")
    if isinstance(error, click.Abort):
        session.say(f"Interrupted. {session.advice}".strip())
        return _INTERRUPTED
    message = f"Error: {_describe(error, session.advice)}".strip()
    # Only a list of damaged tiles is worth several lines.
    for line in message.splitlines() if isinstance(error, StoreError) else [re.sub(r"\s*\n\s*", " ", message)]:
        session.say(line)
    return error.exit_code if isinstance(error, click.ClickException) else _FAILED


@contextlib.contextmanager
def termination_as_interrupt() -> Iterator[None]:
    """Treat SIGTERM, which batch queues send, as Ctrl-C, so that the job closes its cluster and says how to resume."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous or signal.SIG_DFL)
