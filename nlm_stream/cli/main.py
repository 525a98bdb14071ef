"""The entry point: every outcome becomes one message and an exit code."""

import io
import os
import sys
from collections.abc import Sequence
from contextlib import suppress

import click

from nlm_stream import InputError, ProcessingError
from nlm_stream.cli.commands import nlm_stream
from nlm_stream.cli.console import Console
from nlm_stream.termination import Terminated, stopping_cleanly

DONE, FAILED, REFUSED, INTERRUPTED = 0, 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `nlm-stream`, and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal's encoding lacks must not fail a finished job.
        sys.stdout.reconfigure(errors="backslashreplace")
    with Console() as console:
        try:
            with stopping_cleanly():
                _run(list(sys.argv[1:] if arguments is None else arguments), console)
        except KeyboardInterrupt:
            console.stop(f"Interrupted. {console.after_interruption}".strip())
            return INTERRUPTED
        except Terminated as signal:
            with suppress(OSError):  # After SIGHUP there is no terminal to write to.
                console.stop(f"Terminated. {console.after_interruption}".strip())
            return int(signal.code or FAILED)
        except BrokenPipeError:
            # The reader has left, as `head` does. Python would complain again on its way out.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return FAILED
        except Exception as error:
            console.stop(f"Error: {_explain(error)}")
            return REFUSED if isinstance(error, InputError | click.UsageError) else FAILED
    return DONE


def _run(arguments: list[str], console: Console) -> None:
    try:
        with nlm_stream.make_context("nlm-stream", arguments or ["--help"], obj=console) as context:
            nlm_stream.invoke(context)
    except click.exceptions.Exit:  # after --help or --version
        pass
    sys.stdout.flush()


def _explain(error: Exception) -> str:
    if isinstance(error, click.UsageError):
        command = error.ctx.command_path if error.ctx else "nlm-stream"
        return f"{error.format_message()} See '{command} --help'."
    if isinstance(error, InputError | ProcessingError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Run it again with a lower --memory, or fewer --workers."
    return f"Unexpected {type(error).__name__}: {error}. Add --debug to see where it arose."
