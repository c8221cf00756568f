"""Write reference.md from the public docstrings, and settings.md from the commands' configs."""

import ast
import inspect
import json
import re
from pathlib import Path

import torchdenoise as td
from torchdenoise.cli.config import compose
from torchdenoise.cli.schema import COMMANDS, SETTINGS, settings_of
from torchdenoise.cli.settings import leaves

QUOTE = '"'
PAGE = Path(__file__).with_name("reference.md")
INTRODUCTION = """# Python reference

Look up what a public name takes and returns. Each is an attribute of the package, as in `td.fit` after
`import torchdenoise as td`. [Python](python.md) shows them at work.

This page is made from the docstrings by `python docs/make_reference.py`. Members that only serve the package itself
may have no docstring, and are then not listed."""
SETTINGS_INTRODUCTION = """# Settings

These are all settings of the [commands](command-line.md). Times are in seconds, and frequencies in Hz.
This page is made by `python docs/make_reference.py`.

| Setting | Default | Meaning | Commands |
|---|---|---|---|
"""
LONGEST_LINE = 110


def definitions(parent: ast.Module | ast.ClassDef) -> dict[str, ast.FunctionDef | ast.ClassDef]:
    """Return the functions and classes by name. Of overloads and setters, the one with a docstring is kept."""
    found = {}
    for node in parent.body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and (node.name not in found or ast.get_docstring(node)):
            found[node.name] = node
    return found


def parameters_of(function: ast.FunctionDef) -> list[str]:
    """Return each parameter as it is written, with its type and its default."""
    arguments = function.args

    def written(argument: ast.arg, default: ast.expr | None) -> str:
        return ast.unparse(argument) + ("" if default is None else f" = {ast.unparse(default)}")

    defaults = [None] * (len(arguments.args) - len(arguments.defaults)) + arguments.defaults
    parameters = [own for own in map(written, arguments.args, defaults) if own not in ("self", "cls")]
    if arguments.vararg or arguments.kwonlyargs:
        parameters.append(f"*{ast.unparse(arguments.vararg) if arguments.vararg else ''}")
    parameters += map(written, arguments.kwonlyargs, arguments.kw_defaults)
    return parameters + ([f"**{ast.unparse(arguments.kwarg)}"] if arguments.kwarg else [])


def signature(name: str, node: ast.FunctionDef | ast.ClassDef, constructor: ast.FunctionDef | None) -> str:
    """Return how a function, a property or a class's constructor is called."""
    result = ""
    if isinstance(node, ast.ClassDef):
        fields = [ast.unparse(own) for own in node.body if isinstance(own, ast.AnnAssign)]
        parameters = parameters_of(constructor) if constructor else [re.sub(r"field\(.*", "...", own) for own in fields]
    elif any("property" in ast.unparse(own) for own in node.decorator_list):
        return f"{name}: {ast.unparse(node.returns)}"
    else:
        parameters, result = parameters_of(node), f" -> {ast.unparse(node.returns)}"
    if len(line := f"{name}({', '.join(parameters)}){result}") <= LONGEST_LINE:
        return line
    return f"{name}(\n" + "".join(f"    {own},\n" for own in parameters) + f"){result}"


def as_markdown(docstring: str) -> str:
    """Turn the sections Args and Attributes into lists."""
    text = re.sub(r"\n {8,}", " ", docstring.replace("``", "`"))
    text = re.sub(r"(?m)^ {4}([\w, ]+): ", lambda match: f"- `{match[1].replace(', ', '`, `')}`: ", text)
    return re.sub(r"(?m)^(Args|Attributes):$", r"\1:\n", text).replace("Args:", "Arguments:")


def entry(
    name: str, node: ast.FunctionDef | ast.ClassDef, level: int, constructor: ast.FunctionDef | None = None
) -> list[str]:
    code = f"```text\n{signature(name, node, constructor)}\n```"
    return [f"{'#' * level} {name}", code, as_markdown(ast.get_docstring(node))]


def node_of(public: object) -> ast.FunctionDef | ast.ClassDef:
    source = Path(inspect.getsourcefile(public)).read_text(encoding="utf-8")
    return definitions(ast.parse(source))[public.__name__]


def own_bases(public: object) -> list[type]:
    """Return a class and those of its bases that are ours, and whose members no other public name lists."""
    bases = [base for base in getattr(public, "__mro__", ()) if base.__module__.startswith(td.__name__)]
    # What a datamodule inherits only serves the training.
    bases = [base for base in bases if base is public or ".training." not in base.__module__]
    listed = {other for base in bases[1:] if base.__name__ in td.__all__ for other in base.__mro__}
    return [base for base in bases if base not in listed]


def page() -> str:
    """Return the text of the whole page."""
    names = sorted(td.__all__, key=lambda name: (name[0].isupper(), name))
    parts = [INTRODUCTION, " · ".join(f"[{name}](#{name.lower()})" for name in names)]
    for name in names:
        public = inspect.unwrap(getattr(td, name))
        members = {}
        for base in reversed(own_bases(public)):
            members |= {
                key: own
                for key, own in definitions(node_of(base)).items()
                if ast.get_docstring(own) or key == "__init__"
            }
        parts += entry(name, node_of(public), 2, members.get("__init__"))
        for member, own in members.items():
            if not member.startswith(("_", "on_")):
                parts += entry(f"{name}.{member}", own, 3)
    return "\n\n".join(parts) + "\n"


def settings_page() -> str:
    """Return the text of the page of settings, with each one's default and the commands that read it."""
    rows = []
    for key, default in leaves(compose("fit", [])):
        users = [name for name, config in COMMANDS.items() if key in settings_of(config)]
        shown = "" if default in (None, [], {}) else f"`{json.dumps(default).strip(QUOTE)}`"
        rows.append(f"| `{key}` | {shown} | {SETTINGS[key].meaning} | {', '.join(users)} |\n")
    return SETTINGS_INTRODUCTION + "".join(rows)


if __name__ == "__main__":
    PAGE.with_name("settings.md").write_text(settings_page(), encoding="utf-8")
    PAGE.write_text(page(), encoding="utf-8")
