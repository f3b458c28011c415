"""What MkDocs adds to the plain pages: the API's entries, and the notebooks that they link to."""

import dataclasses
import importlib
import inspect
import re
import runpy
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import griffe
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent
API = SimpleNamespace(**runpy.run_path(str(ROOT / "docs" / "public_api.py")))


def entry(path: str, value: Any) -> str:
    options: dict[str, Any] = {}
    if inspect.isclass(value):
        described = "".join(base.__doc__ or "" for base in value.__mro__)
        fields = [name for name in API.fields(value) if f" {name}:" not in described]
        names = fields + API.members(value)
        options = {
            "members": names or False,
            "inherited_members": bool(names),
            "merge_init_into_class": API.is_built_by_users(value),
            "show_if_no_docstring": True,
        }
    return f"::: {path}\n    options: {options}\n"


def api() -> str:
    sections = []
    for module in API.MODULES:
        sections += [f"## {module}\n", f"{importlib.import_module(module).__doc__}\n"]
        sections += [entry(path, value) for path, value in API.exports(module).items()]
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
