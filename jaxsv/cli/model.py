"""The command's flags for a model, and its way of writing values."""

import argparse
import ast
import dataclasses
import re
from typing import Any

from jaxsv.api.candidates import named as by_name
from jaxsv.core.errors import InputError, check_choice
from jaxsv.distributions.errors import LAWS
from jaxsv.distributions.errors.generalised_lambda import GeneralisedLambda
from jaxsv.mcmc.priors.given import named
from jaxsv.models.garch import GARCH
from jaxsv.models.garch_kinds import KINDS
from jaxsv.models.markov import Model
from jaxsv.models.registry import MODELS
from jaxsv.models.returns import IN_MEAN
from jaxsv.models.sv import SV
from jaxsv.models.switching import SwitchingSV

FLAGGED: tuple[Any, ...] = SV, SwitchingSV, GARCH  # the families whose options have flags
OPTIONS = {field.name for one in FLAGGED for field in dataclasses.fields(one)} - {"kind"}
PAIRS: dict[str, Any] = {"action": "append", "metavar": "NAME=VALUE"}


def add_model_flags(parser: argparse.ArgumentParser) -> None:
    """A flag for each option of the models. One that is not given sets nothing."""
    group = parser.add_argument_group("model", argument_default=argparse.SUPPRESS)
    add = group.add_argument
    words = "a whole model, such as 'SV(errors=t, leverage=True)' or 'FactorSV(factors=2)'"
    add("--model", type=model_from, action="append", default=[], help=words)
    add("--mean", choices=("constant", "zero"))
    add("--ar", type=int, metavar="P", help="lagged returns in the mean")
    add("--ar-start", choices=("predicted", "stationary"), help="how the first P are scored")
    add("--in-mean", choices=IN_MEAN, help="a risk premium")
    add("--errors", choices=LAWS)
    add("--noise", action="store_true", help="additive normal noise")
    add("--jumps", action="store_true", help="jumps in the returns")
    timing = group.add_mutually_exclusive_group().add_argument
    timing("--leverage", action="store_true", help="returns move tomorrow's volatility")
    timing(
        "--same-day-leverage",
        action="store_const",
        const="same_day",
        dest="leverage",
        help="returns move with today's volatility",
    )
    add("--order", type=int, metavar="P", help="the log-variance is AR(P)")
    add("--factors", type=int, metavar="K", help="it is a sum of K factors")
    add("--random-walk", action="store_true", help="it is a random walk")
    add("--regimes", type=int, metavar="K", help="its level switches between K regimes")
    add("--garch", choices=KINDS, dest="garch_kind", help="a GARCH model of this kind, not SV")
    add("--p", type=int, help="its lags of news")
    add("--q", type=int, help="its lags of the variance")
    add("--initial", type=_name_or_number, help="the start of its recursion")


def _name_or_number(text: str) -> Any:
    return option(f"={text}")[1]


def model_of(args: argparse.Namespace) -> Model:
    """The one model that the flags describe."""
    if len(args.model) + bool(option_flags(args)) > 1:
        raise InputError("this command takes one model: give one --model, or the model's flags")
    return args.model[0] if args.model else _flagged(args)


def _flagged(args: argparse.Namespace) -> Model:
    family: Any = GARCH if "garch_kind" in args else SwitchingSV if "regimes" in args else SV
    given = {name: value for name, value in vars(args).items() if name in OPTIONS}
    if foreign := given.keys() - {field.name for field in dataclasses.fields(family)}:
        clash = {
            GARCH: "does not combine with --garch",
            SwitchingSV: "does not combine with --regimes",
        }
        raise InputError(f"--{min(foreign).replace('_', '-')} {clash.get(family, 'needs --garch')}")
    return family(**given, **({"kind": args.garch_kind} if family is GARCH else {}))


def given_flags(args: argparse.Namespace) -> list[str]:
    """Those of the model that were given."""
    return option_flags(args) + ["--model"] * bool(args.model)


def option_flags(args: argparse.Namespace) -> list[str]:
    """Those that set one option each."""
    flags = [f"--{name.replace('_', '-')}" for name in vars(args) if name in OPTIONS]
    return flags + ["--garch"] * ("garch_kind" in args)


def add_rival_flags(parser: argparse.ArgumentParser) -> None:
    """Beside a repeated --model, the way to name several."""
    words = "values of an option to try in every model, such as order=1,2,3; may be repeated"
    parser.add_argument("--vary", type=_values, default=[], help=words, **PAIRS)


def models_of(args: argparse.Namespace, first: Model | None = None) -> dict[str, Model]:
    """`first`, or that of the flags unless only --model was given; and each --model."""
    own = [first or _flagged(args)] if first or option_flags(args) or not args.model else []
    return by_name([*own, *args.model], dict(args.vary))


def _values(text: str) -> tuple[str, list[Any]]:
    name, _ = option(text)
    return name.replace("-", "_"), [_name_or_number(x) for x in text.partition("=")[2].split(",")]


def model_from(text: str) -> Model:
    """FAMILY(OPTIONS) as in Python, where a string needs no quotes. Nothing is run."""

    def value(node: ast.expr) -> Any:
        if isinstance(node, ast.Call):
            return built(node, "error law", {"GeneralisedLambda": GeneralisedLambda})
        return node.id if isinstance(node, ast.Name) else ast.literal_eval(node)

    def built(call: ast.expr, what: str, kinds: dict[str, Any]) -> Any:
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            raise SyntaxError
        check_choice(what, call.func.id, kinds)
        options = {str(word.arg): value(word.value) for word in call.keywords}
        return kinds[call.func.id](*map(value, call.args), **options)

    try:
        call = ast.parse(text.strip() + "()" * ("(" not in text), mode="eval").body
        return built(call, "model", MODELS)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    except (ValueError, SyntaxError, TypeError):
        raise argparse.ArgumentTypeError(
            f"expected a model like SV(errors=t), not {text!r}"
        ) from None


def parameter(text: str) -> tuple[str, Any]:
    """NAME=VALUE, with commas between a vector's numbers and slashes between a matrix's rows."""
    name, _, value = text.partition("=")
    try:
        rows = [[float(number) for number in row.split(",")] for row in value.split("/")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected NAME=NUMBER, not {text!r}") from None
    return name.strip(), rows if len(rows) > 1 else rows[0] if len(rows[0]) > 1 else rows[0][0]


def option(text: str) -> tuple[str, Any]:
    """NAME=VALUE, where the value is a Python literal or a bare word."""
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    try:
        return name.strip(), ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name.strip(), value


def prior(text: str) -> Any:
    """The name of a set, or NAME=FAMILY(ARGUMENTS) as scipy.stats takes them. Nothing is run."""
    name, equals, law = (part.strip() for part in text.partition("="))
    if not equals:
        return name
    try:
        call = ast.parse(re.sub(r"\binf\b", "1e999", law), mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            raise SyntaxError
        args = [ast.literal_eval(value) for value in call.args]
        keywords = {str(word.arg): ast.literal_eval(word.value) for word in call.keywords}
    except (ValueError, SyntaxError):
        example = "'phi=beta(20, 1.5, loc=-1, scale=2)'"
        raise argparse.ArgumentTypeError(f"expected a prior like {example}, not {text!r}") from None
    try:
        return {name: named(call.func.id, args, keywords)}
    except InputError as error:
        raise argparse.ArgumentTypeError(f"the prior of {name!r} {error}") from None
