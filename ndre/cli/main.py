"""The `ndre` command: its arguments, error messages and exit statuses."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import ndre
from ndre.cli import reproduce, show, solve
from ndre.errors import SolverError

# Exit status after a solve that has failed.
_FAILED = 1
# Exit status after bad input, as argparse has it.
_BAD_INPUT = 2
# Exit status after Ctrl-C: 128 + SIGINT, as in shells.
_INTERRUPTED = 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(_BAD_INPUT, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def main(arguments: Sequence[str] | None = None) -> int:
    """Return 0 on success, 1 if the solve failed, 2 for bad input and 130 after Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a legacy console lacks the mathematical signs
            stream.reconfigure(errors="replace")
    parser = _Parser(
        prog="ndre",
        description="Solve large Riccati equations X' = -AX - XD + XSX + Q in low-rank form.",
    )
    parser.add_argument("--version", action="version", version=f"ndre {ndre.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for module in (solve, show, reproduce):
        summary, _, details = str(module.__doc__).partition("\n\n")
        command = commands.add_parser(
            module.__name__.rpartition(".")[2],
            help=summary[0].lower() + summary[1:-1],
            description=summary,
            epilog=details,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    words = list(sys.argv[1:] if arguments is None else arguments)
    # What follows -- in `ndre reproduce` is for Snakemake.
    split = words.index("--") if words[:1] == ["reproduce"] and "--" in words else len(words)
    args = parser.parse_args(words[:split], argparse.Namespace(passed_on=words[split + 1 :]))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _warn
            return int(args.run(args))
    except KeyboardInterrupt:
        return _fail("interrupted", _INTERRUPTED)
    except SolverError as error:
        return _fail(str(error), _FAILED)
    except OSError as error:
        return _fail(
            f"{error.filename}: {error.strerror}" if error.filename else str(error), _BAD_INPUT
        )
    except (ValueError, MemoryError) as error:
        return _fail(str(error) or "out of memory", _BAD_INPUT)


def _warn(message: Any, *where: Any, **more: Any) -> None:
    print(f"ndre: warning: {message}", file=sys.stderr)


def _fail(message: str, status: int) -> int:
    print(f"ndre: error: {message}", file=sys.stderr)
    return status
