"""The files of the commands that estimate a model: the series they read, and what they write."""

import argparse
import json
from pathlib import Path

import pandas as pd

import jaxsv
from jaxsv.numerics.errors import InputError, check_choice

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130  # exit statuses


def add_file_flags(parser: argparse.ArgumentParser) -> None:
    """The source of the returns, and the outputs."""
    source, add = parser.add_mutually_exclusive_group(required=True), parser.add_argument
    source.add_argument("file", nargs="?", type=Path, help="a CSV file of prices or returns")
    source.add_argument(
        "--dataset", choices=jaxsv.datasets.names(), help="a bundled series instead"
    )
    add("--column", help="the column to read")
    add("--kind", choices=("auto", "prices", "returns"), default="auto")
    add("--json", type=Path, metavar="FILE", help="write the estimates as JSON")
    add("--volatility", type=Path, metavar="FILE", help="write the smoothed volatility as CSV")
    add("--plot", type=Path, metavar="FILE", help="draw it, as .png, .pdf or .svg")


def check_outputs(source: Path | None, *outputs: Path | None) -> None:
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


def check_files(args: argparse.Namespace, *more: Path | None) -> None:
    """`check_outputs` for the flags of `add_file_flags`, and the plot's format."""
    check_outputs(args.file, args.json, args.volatility, args.plot, *more)
    if args.plot:
        check_choice("plot format", args.plot.suffix.lower(), (".png", ".pdf", ".svg"))


def read_series(args: argparse.Namespace) -> pd.Series:
    """The returns that the flags name."""
    if args.dataset:
        if args.column or args.kind != "auto":
            raise InputError("--column and --kind apply to a file, not to --dataset")
        returns = jaxsv.datasets.load(args.dataset)
        print(f"Source: {returns.attrs['source']}.\n")
        return returns
    return jaxsv.read_returns(args.file, args.column, args.kind)


def write_summary(
    args: argparse.Namespace, returns: pd.Series, result: jaxsv.Fit | jaxsv.Posterior
) -> None:
    """Print it, and write any JSON."""
    if args.file:
        print(
            f"Read column {returns.attrs['column']!r} of {args.file} as {returns.attrs['kind']}.\n"
        )
    print(result.summary(), flush=True)
    if args.json:
        args.json.write_text(json.dumps(result.to_dict(), indent=2) + "\n", encoding="utf-8")


def write_volatility(args: argparse.Namespace, result: jaxsv.Fit | jaxsv.Posterior) -> None:
    """As CSV and as a plot, if they were asked for."""
    if args.volatility:
        rows = str(result.returns.index.name or "row")
        result.volatility().to_csv(args.volatility, index_label=rows)
    if args.plot:
        import matplotlib

        matplotlib.use("agg")
        result.plot().savefig(args.plot, dpi=150)
