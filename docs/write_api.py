"""Write `api.md` from the signatures and docstrings: ``python docs/write_api.py``. A test keeps it current."""

import inspect
from pathlib import Path

import bayesdemand as bd
from bayesdemand.families import FAMILIES
from bayesdemand.families.base import Model
from bayesdemand.inference.results.result import Result

# What a result or a quantity implements for the engine, not for its users.
INTERNAL = {"describe", "tests", "facts", "on", "scalar"}


def call(name, function):
    signature = inspect.signature(function)
    kept = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"]
    return f"{name}{signature.replace(parameters=kept, return_annotation=signature.empty)}"


def first_paragraph(thing):
    text = " ".join((inspect.getdoc(thing) or "").split("\n\n")[0].split())
    return text.replace(":math:", "").replace("``", "`").replace("|", "\\|")


def table(entries):
    named = [
        (call(name, thing) if callable(thing) and not inspect.isclass(thing) else name, thing)
        for name, thing in entries
    ]
    rows = [f"| `{name}` | {first_paragraph(thing)} |" for name, thing in named]
    return ["", "| Name | What it is |", "|---|---|", *rows, ""]


def members(owner, *shown_elsewhere):
    return [
        (name, member)
        for name, member in inspect.getmembers(owner, lambda m: inspect.isroutine(m) or isinstance(m, property))
        if not name.startswith("_") and name not in INTERNAL and not any(hasattr(o, name) for o in shown_elsewhere)
    ]


def page():
    lines = ["# API reference", "", "`help(bd.TwoPart)`, and so on, gives each argument and the equations.", ""]
    lines += ["## Every model", *table(members(Model))]
    earlier = {}
    for name in FAMILIES:
        family = getattr(bd, name)
        own = members(family, Model)
        lines += [f"## {name}", "", f"`{call(name, family.__init__)}`", "", first_paragraph(family)]
        if shared := [(key, member) for key, member in own if member in earlier]:
            owners = " and ".join(dict.fromkeys(f"`{earlier[member]}`" for _, member in shared))
            lines += ["", f"As for {owners}: {', '.join(f'`{key}`' for key, _ in shared)}."]
        lines += table([(key, member) for key, member in own if member not in earlier])
        earlier = dict.fromkeys((member for _, member in own), name) | earlier
    lines += ["## Every result", *table(members(Result))]
    for name in ("Fit", "Bootstrap", "Posterior", "Quantity"):
        kind = getattr(bd, name)
        lines += [f"## {name}", "", first_paragraph(kind), *table(members(kind, Result))]
    public = [(name, getattr(bd, name)) for name in sorted(bd.__all__)]
    lines += ["## Functions", *table([(n, f) for n, f in public if inspect.isfunction(f) or n == "Normal"])]
    lines += ["## Errors and warnings", *table([(n, c) for n, c in public if n.endswith(("Error", "Warning"))])]
    return "\n".join(lines)


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), "utf-8")
