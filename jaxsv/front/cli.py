"""The `jaxsv` command."""

import argparse
import gc
import json
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import pandas as pd

import jaxsv
from jaxsv.engines.registry import METHODS, choose_engine
from jaxsv.estimators.uncertainty import KINDS
from jaxsv.front.cli_model import add_model_flags, model_of, option, parameter
from jaxsv.front.program_store import stored_programs
from jaxsv.numerics.errors import InputError, check_choice

FAILED, BAD_INPUT = 1, 2


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxsv", description="Stochastic volatility models.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"jaxsv {jaxsv.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    values: dict[str, Any] = {
        "type": parameter,
        "action": "append",
        "default": [],
        "metavar": "NAME=VALUE",
    }

    def command(name: str, run: Any) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name, help=run.__doc__, description=run.__doc__, allow_abbrev=False
        )
        sub.set_defaults(run=run)
        add_model_flags(sub)
        sub.add_argument("--key", type=int, default=0, help="the seed of any random numbers")
        return sub

    fit = command("fit", _fit)
    source = fit.add_mutually_exclusive_group(required=True)
    source.add_argument("file", nargs="?", type=Path, help="a CSV file of prices or returns")
    source.add_argument(
        "--dataset", choices=jaxsv.datasets.names(), help="a bundled series instead"
    )
    fit.add_argument("--column", help="the column to read")
    fit.add_argument("--kind", choices=("auto", "prices", "returns"), default="auto")
    fit.add_argument("--method", choices=("auto", *METHODS), default="auto")
    fit.add_argument("--draws", type=int, help="the number of paths of a simulated method")
    words: dict[str, Any] = values | {"type": option}
    fit.add_argument("--option", help="any option of the method; may be repeated", **words)
    fit.add_argument("--covariance", choices=KINDS, help="the standard errors")
    fit.add_argument("--fixed", help="hold a parameter; may be repeated", **values)
    fit.add_argument("--start", help="start a parameter here; may be repeated", **values)
    fit.add_argument("--json", type=Path, metavar="FILE", help="write the estimates as JSON")
    fit.add_argument(
        "--volatility", type=Path, metavar="FILE", help="write the smoothed volatility as CSV"
    )
    fit.add_argument("--plot", type=Path, metavar="FILE", help="draw it, as .png, .pdf or .svg")

    simulate = command("simulate", _simulate)
    simulate.add_argument("n", type=int, help="the number of days")
    simulate.add_argument("--param", help="a parameter's value; repeat it for each", **values)
    simulate.add_argument(
        "--output", type=Path, metavar="FILE", help="write here, not to standard output"
    )
    return parser


def _check_outputs(source: Path | None, *outputs: Path | None) -> None:
    """Refuse, before any work, a file that cannot be written or would replace another in use."""
    taken = [source.resolve()] if source else []
    for path in filter(None, outputs):
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(
                f"cannot write {path}: {'it is a' if path.is_dir() else 'no such'} folder"
            )
        if path.resolve() in taken:
            raise InputError(f"cannot write {path}: it is also the input or another output")
        taken.append(path.resolve())


def _returns(args: argparse.Namespace) -> pd.Series:
    if args.dataset:
        if args.column or args.kind != "auto":
            raise InputError("--column and --kind apply to a file, not to --dataset")
        returns = jaxsv.datasets.load(args.dataset)
        print(f"Source: {returns.attrs['source']}.\n")
        return returns
    return jaxsv.read_returns(args.file, args.column, args.kind)


def _fit(args: argparse.Namespace) -> int:
    """Fit a model by maximum likelihood, and print its summary."""
    _check_outputs(args.file, args.json, args.volatility, args.plot)
    if args.plot:
        check_choice("plot format", args.plot.suffix.lower(), (".png", ".pdf", ".svg"))
    model, options = model_of(args), dict(args.option)
    if args.draws is not None:
        options["draws"] = args.draws
    choose_engine(model, args.method, options)  # refuses a name that is not an option
    returns = _returns(args)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxsv.FitWarning)  # the summary shows them
        fit = jaxsv.fit(
            model,
            returns,
            method=args.method,
            key=args.key,
            fixed=dict(args.fixed),
            start=dict(args.start),
            covariance=args.covariance,
            **options,
        )
    if args.file:
        print(
            f"Read column {returns.attrs['column']!r} of {args.file} as {returns.attrs['kind']}.\n"
        )
    print(fit.summary(), flush=True)
    if args.json:
        args.json.write_text(json.dumps(fit.to_dict(), indent=2) + "\n", encoding="utf-8")
    if not fit.converged:
        return _fail("; ".join(fit.notes), FAILED)
    if args.volatility:
        fit.volatility().to_csv(args.volatility, index_label=str(returns.index.name or "row"))
    if args.plot:
        import matplotlib

        matplotlib.use("agg")
        fit.plot().savefig(args.plot, dpi=150)
    return 0


def _simulate(args: argparse.Namespace) -> int:
    """Simulate returns and their volatility, as CSV."""
    _check_outputs(None, args.output)
    path = jaxsv.simulate(model_of(args), dict(args.param), args.n, key=args.key)
    pd.concat([part for part in vars(path).values() if part is not None], axis=1).to_csv(
        args.output or sys.stdout, index=False
    )
    return 0


def _fail(cause: object, status: int) -> int:
    print(f"jaxsv: {cause}", file=sys.stderr)
    return status


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. It exits with 1 if a computation fails, and with 2 on bad input."""
    try:
        args = _parser().parse_args(argv)
        with stored_programs():
            return args.run(args)
    except BrokenPipeError:  # as under `| head`; the flush at exit must not fail again
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else error, BAD_INPUT)
    except InputError as error:
        return _fail(error, BAD_INPUT)
    except jaxsv.NumericalError as error:
        return _fail(error, FAILED)
    except KeyboardInterrupt:
        return 130


def run() -> NoReturn:
    """The entry point. Collecting JAX's garbage on the way out would add half a second."""
    status = main()
    gc.freeze()
    sys.exit(status)
