"""Turns any exception into a line that a user of the command can act on, and an exit status."""

import contextlib
import re
import signal
import sys
import threading
import traceback
from collections.abc import Iterator

import click

from mgard_dask.cli.console import Session
from mgard_dask.errors import StoreError

_FAILED, _INTERRUPTED = 1, 130
_PHRASES = {
    r"\bmode='w' (\(--overwrite\)|or --overwrite)": "--overwrite",
    r"\bresume=True(?: \(--resume\))?": "--resume",
    r"\btile=\{'(\w+)': (\d+)\}(?= does)": r"--tile \1=\2",
    r"Try \{'lat': 256, 'lon': 256\}": "Try lat=256,lon=256",
    r"\[1\.0, 0\.1, 0\.01\]": "1,0.1,0.01",
}
_COMPOUND = r"(?:abs|range_rel|point_rel|rms|sobolev|mean)_error|append_dim|concat_dim|storage_options"
_SIMPLE = "exact|projector|order|stencil|dims|levels|level|tile|mode|region|variables"
# Quoted text is the user's own, and stays as it is.
_KEYWORD = re.compile(
    rf"(?<!\w)'[^']*'|(?<![\w/.=-])(?P<word>{_COMPOUND}|(?:{_SIMPLE})(?==| names | has \S+=))(?![\w/]|\.\w)(?P<sign>=?)"
)


def _flag(match: re.Match[str]) -> str:
    return f"--{match['word'].replace('_', '-')}{' ' * len(match['sign'])}" if match["word"] else match[0]


def with_flags(message: str) -> str:
    """The library's message, with the flags that stand for its keywords."""
    for phrase, replacement in _PHRASES.items():
        message = re.sub(phrase, replacement, message)
    return _KEYWORD.sub(_flag, message)


def _describe(error: Exception, advice: str) -> str:
    kind, text = type(error), str(error).strip()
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
        return with_flags(text)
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
    """A queue ends a job with SIGTERM. It should close its cluster and say how to resume, as for Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous or signal.SIG_DFL)
