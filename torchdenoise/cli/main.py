"""The ``torchdenoise`` command."""

import io
import signal
import sys
import threading
from collections.abc import Sequence

from torchdenoise.cli import help as help_text
from torchdenoise.cli import process
from torchdenoise.cli.arguments import Arguments, parse
from torchdenoise.cli.schema import COMMANDS
from torchdenoise.errors import InputError, suggestion
from torchdenoise.version import __version__


def main(argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv)
    command = next((argument for argument in arguments if not argument.startswith("-")), None)
    if "--version" in arguments:
        print(f"torchdenoise {__version__}")
        return 0
    if command in (None, "help") or {"--help", "-h", "--hydra-help"} & set(arguments):
        print(help_text.of_command(command) if command in COMMANDS else help_text.overview())
        return 0
    if argv is None and threading.current_thread() is threading.main_thread():
        # A batch system's kill then unwinds like Ctrl-C, and removes what is half written.
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
        process.take_over()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _dispatch(parse(arguments))
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except MemoryError:
        print("error: out of memory. Use a shorter window, fewer channels or less data.", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    except BrokenPipeError:
        # Whoever read the output has stopped. Python would complain again as it flushes.
        sys.stdout = io.StringIO()
        return 141
    return 0


def _dispatch(arguments: Arguments) -> None:
    if arguments.command not in COMMANDS:
        command, known = arguments.command, ", ".join(COMMANDS)
        raise InputError(f"There is no command {command!r}.{suggestion(command, COMMANDS)} The commands are: {known}.")
    with process.importing():
        from torchdenoise.cli.launch import launch

    launch(arguments)
