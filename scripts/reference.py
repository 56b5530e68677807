"""Write docs/api.md from the docstrings of the public names: `python scripts/reference.py`."""

import inspect
import re
import textwrap
from pathlib import Path

import distcomp
import distcomp.skfolio
import distcomp.sklearn

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
ROOTS = distcomp, distcomp.sklearn, distcomp.skfolio
# The methods of other classes are what solvers call, or scikit-learn's usual ones.
WITH_MEMBERS = distcomp.Cluster, distcomp.Comparison, distcomp.Result
SOME_MEMBERS = {distcomp.regularizers.Regularizer: ("on", "value", "prox")}
SECTION = re.compile(r"^(Args|Attributes|Returns|Raises):\n((?:    .*(?:\n|$))+)", re.MULTILINE)
WIDTH = 100


def modules(roots=ROOTS):
    for module in roots:
        yield module
        yield from modules(filter(inspect.ismodule, (getattr(module, n) for n in module.__all__)))


def names(module):
    """Its functions and classes, each followed by its members, by their full names."""
    for name in module.__all__:
        value, path = getattr(module, name), f"{module.__name__}.{name}"
        if not inspect.ismodule(value):
            yield path, value
            yield from ((f"{path}.{each}", getattr(value, each)) for each in members(value))


def members(value):
    if value not in WITH_MEMBERS:
        return SOME_MEMBERS.get(value, ())
    kinds = staticmethod | classmethod | property
    public = {name: each for name, each in vars(value).items() if not name.startswith("_")}
    return [n for n, each in public.items() if inspect.isfunction(each) or isinstance(each, kinds)]


def docstring(value):
    """Its own. One that is inherited, or that `dataclass` made up, does not count."""
    text = value.__doc__ or ""
    made_up = inspect.isclass(value) and text.startswith(f"{value.__name__}(")
    return "" if made_up else inspect.cleandoc(text)


def call(path, value):
    """How it is called; nothing for what users only receive, catch or read."""
    if not callable(value) or inspect.isabstract(value) or "\nAttributes:" in docstring(value):
        return ""
    if inspect.isclass(value) and issubclass(value, BaseException):
        return f"A kind of {' and '.join(f'`{base.__name__}`' for base in value.__bases__)}."
    given = [each for each in inspect.signature(value).parameters.values() if each.name != "self"]
    signature = inspect.Signature([each.replace(annotation=each.empty) for each in given])
    text = re.sub(r" at 0x\w+", "", f"{path.rpartition('.')[2]}{signature}")
    lines = textwrap.wrap(text, WIDTH, subsequent_indent="    ", break_on_hyphens=False)
    return "\n".join(["```text", *lines, "```"])


def markdown(text):
    def bullets(section):
        entries = re.split(r"\n(?! )", textwrap.dedent(section[2]).strip())
        entries = [" ".join(each.split()) for each in entries]
        named = [re.sub(r"^(\w+(?:, \w+)*):", r"`\1`:", each) for each in entries]
        return f"{section[1]}:\n\n" + "".join(f"- {each}\n" for each in named)

    return SECTION.sub(bullets, text).strip()


def page():
    links = (f"[{m.__name__}](#{m.__name__.replace('.', '')})" for m in modules())
    parts = [
        "# API reference",
        "`python scripts/reference.py` makes this page from the docstrings.",
    ]
    parts.append(",\n".join(links))
    for module in modules():
        parts += [f"## {module.__name__}", markdown(docstring(module))]
        for path, value in names(module):
            depth = 2 + path.count(".") - module.__name__.count(".")
            parts += [f"{'#' * depth} {path}", call(path, value), markdown(docstring(value))]
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
