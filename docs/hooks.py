"""What MkDocs adds to the plain pages: the API's entries, and the notebooks that they link to."""

import dataclasses
import importlib
import inspect
import re
from pathlib import Path
from typing import Any, NoReturn

import griffe
from mkdocs.structure.files import File, Files

from jaxsv import custom
from jaxsv.numerics.spec import Spec

ROOT = Path(__file__).parent.parent
MODULES = "jaxsv", "jaxsv.functional", "jaxsv.custom", "jaxsv.datasets"
PROTOCOLS = custom.Model, custom.ErrorLaw


def exports(module: str) -> dict[str, Any]:
    """Its public functions, and then its classes, by their public paths."""
    found = importlib.import_module(module)
    values = {f"{module}.{name}": getattr(found, name) for name in found.__all__}
    paths = sorted(values, key=lambda path: (inspect.isclass(values[path]), path))
    return {path: values[path] for path in paths if callable(values[path])}


def members(path: str, cls: type) -> list[str]:
    """The documented methods and properties that a user calls or writes.

    A built-in model or a range is only constructed. A protocol leaves to its public base what
    that shows, and a panel's result omits the methods that only refuse.
    """
    if issubclass(cls, Spec) and not (".custom." in path and issubclass(cls, PROTOCOLS)):
        return []
    shown_above = {base for top in PROTOCOLS if top is not cls for base in top.__mro__}
    owners = [base for base in cls.__mro__ if base.__module__.startswith("jaxsv.")]
    found: dict[str, Any] = {}
    for owner in owners:
        if cls in PROTOCOLS or owner not in shown_above:
            found = vars(owner) | found
    return sorted(
        name
        for name, value in found.items()
        if not name.startswith("_")
        and (inspect.isfunction(value) or inspect.isdatadescriptor(value) or hasattr(value, "func"))
        and name not in getattr(cls, "_fields", ())
        and value.__doc__
        and getattr(value, "__annotations__", {}).get("return") is not NoReturn
    )


def entry(path: str, value: Any) -> str:
    options: dict[str, Any] = {}
    if inspect.isclass(value):
        described = "".join(base.__doc__ or "" for base in value.__mro__)
        fields = [name for name in fields_of(value) if f" {name}:" not in described]
        names = fields + members(path, value)
        options = {
            "members": names or False,
            "inherited_members": bool(names),
            "merge_init_into_class": issubclass(value, Spec) or path.endswith(".StateSpace"),
            "show_if_no_docstring": True,
        }
    return f"::: {path}\n    options: {options}\n"


def fields_of(cls: type) -> list[str]:
    """Those of a result, which are read, as against options, which are passed."""
    if dataclasses.is_dataclass(cls) and not issubclass(cls, Spec):
        return [field.name for field in dataclasses.fields(cls) if not field.name.startswith("_")]
    return list(getattr(cls, "_fields", ()) or getattr(cls, "__members__", ()))


def api() -> str:
    sections = []
    for module in MODULES:
        sections += [f"## {module}\n", f"{importlib.import_module(module).__doc__}\n"]
        sections += [entry(path, value) for path, value in exports(module).items()]
    return "\n".join(sections)


class Constructors(griffe.Extension):
    """A `Spec` becomes a dataclass when it is subclassed, which its source does not show."""

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        if not any(base.name == "Spec" for base in cls.mro()):
            return
        real = getattr(importlib.import_module(cls.module.path), cls.name)
        options = (
            griffe.Parameter(
                field.name,
                kind=griffe.ParameterKind[given.kind.name.lower()],
                annotation=getattr(cls.all_members.get(field.name), "annotation", None),
                default=None if given.default is given.empty else repr(given.default),
            )
            for given in list(inspect.signature(real.__init__).parameters.values())[1:]
            for field in dataclasses.fields(real)
            if field.name == given.name and field.repr
        )
        if "__init__" not in cls.members:
            parameters = griffe.Parameters(griffe.Parameter("self"), *options)
            cls.set_member("__init__", griffe.Function("__init__", parameters=parameters))


def on_files(files: Files, config: Any) -> Files:
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    markdown = re.sub(r"\]\(\.\./(notebooks/)", r"](\1", markdown)
    return f"{markdown}\n{api()}" if page.file.src_uri == "api.md" else markdown
