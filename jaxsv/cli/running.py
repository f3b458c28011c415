"""The entry point of the command, which turns warnings and errors into messages and statuses."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

import jaxsv
from jaxsv.cli import files
from jaxsv.cli.files import BAD_INPUT, FAILED, INTERRUPTED, fail
from jaxsv.cli.parser import command_parser
from jaxsv.core.errors import InputError


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with the arguments `argv`, and return its exit status.

    The status is 0 on success, 1 if a computation fails, 2 on bad input and 130 on an interrupt.
    """
    try:
        args = command_parser().parse_args(argv)
        files.check_files(args)
        with warnings.catch_warnings():
            warnings.simplefilter("default", jaxsv.FitWarning)
            warnings.showwarning = lambda message, *_, **__: fail(f"warning: {message}", 0)  # type: ignore[assignment]
            return args.run(args)
    except BrokenPipeError:  # as under `| head`; the flush at exit must not fail again
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        return fail(f"{error.filename}: {error.strerror}" if error.filename else error, BAD_INPUT)
    except InputError as error:
        return fail(error, BAD_INPUT)
    except jaxsv.NumericalError as error:
        return fail(error, FAILED)
    except KeyboardInterrupt:
        return INTERRUPTED


def run() -> NoReturn:
    """Run the command, and exit without collecting JAX's garbage, which takes half a second."""
    status = main()
    gc.freeze()
    sys.exit(status)
