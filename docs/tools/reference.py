"""Write the reference pages from the docstrings and the commands' help: make reference.

The pages are committed, so that they can be read on a git host.
"""

import inspect
import re
from pathlib import Path

import click
import griffe

import plfe
from plfe import baselines
from plfe.patches.graph import PatchGraph
from plfe_pipeline.cli.main import COMMANDS, main
from plfe_pipeline.io.resume.runs import RunState
from plfe_pipeline.io.verification import Verdict
from plfe_pipeline.io.write.report import Report
from plfe_pipeline.operators.functions.approximation import Approximation

FOLDER = Path(__file__).parents[1] / "reference"
NOTE = "<!-- Written by `make reference` from {}. Change those, not this page. -->"
# A public name that no page claims goes on the last one.
CALLS = {
    "fields": ("Calls for fields", "regrid Regridder sample gradient integrate partition Matern"),
    "analyses": (
        "Calls for observations",
        "grid assimilate fit_covariance Covariance observation_statistics",
    ),
    "functions": ("Calls for domains and functions", "Domain approximate Parameters"),
    "other": ("Calls for files, viewing and errors", "open_dataset write load verify read_run"),
}
_CHOICES = re.compile(r"\[([\w-]+(?:\|[\w-]+)+)\]")
# What a call returns, where that is a class of plfe's own.
RESULTS = {
    "write": Report,
    "verify": Verdict,
    "read_run": RunState,
    "partition": PatchGraph,
    "approximate": Approximation,
}


def prose(text):
    """Text as Markdown, in which only code may hold angle brackets and asterisks as they are."""
    parts = re.split(r"(`[^`]*`)", text)
    parts[::2] = [part.replace("<", "&lt;").replace("*", r"\*") for part in parts[::2]]
    return "".join(parts)


def table(header, rows):
    cells = [[" ".join(prose(cell).split()).replace("|", r"\|") for cell in row] for row in rows]
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *cells])


def docstring(thing):
    """The paragraphs of a numpydoc docstring."""
    # Griffe drops whatever follows a set of choices in a type, so it is not shown the braces.
    text = re.sub(r"(?m)^(\w.* : )\{(.*)\}", r"\1\2", inspect.getdoc(thing) or "")
    for section in griffe.Docstring(text).parse("numpy", warnings=False):
        kind = section.kind.value
        if kind == "text":
            yield prose(section.value)
        elif kind == "admonition":
            yield f"**{section.title}.** {prose(section.value.description)}"
        elif kind == "examples":
            for part, content in section.value:
                yield f"```pycon\n{content}\n```" if part.value == "examples" else prose(content)
        elif kind in ("parameters", "other parameters", "attributes"):
            rows = [(f"`{e.name}`", str(e.annotation or ""), e.description) for e in section.value]
            rows = [(kind.removesuffix("s"), "type", "meaning"), *rows]
            header, *rows = rows if any(row[1] for row in rows[1:]) else [row[::2] for row in rows]
            yield table(header, rows)
        else:
            for entry in section.value:
                what = entry.annotation or getattr(entry, "name", "")
                yield f"**{kind.capitalize()}** `{what}`. {prose(entry.description)}".strip()


def signature(name, call):
    """How it is called, with defaults and without types, which the table of parameters gives."""
    whole = inspect.signature(call)
    given = [p.replace(annotation=p.empty) for p in whole.parameters.values() if p.name != "self"]
    text = f"{name}{whole.replace(parameters=given, return_annotation=whole.empty)}"
    return click.wrap_text(text, 76, subsequent_indent="    ")


def entry(name, thing, level=2, made_by_users=True):
    yield f"{'#' * level} `{name}`"
    is_error = inspect.isclass(thing) and issubclass(thing, Exception)
    if made_by_users and not is_error:
        yield f"```text\n{signature(name, thing)}\n```"
    yield from docstring(thing)
    if inspect.isclass(thing) and not is_error and thing is not plfe.Accessor:
        yield from members(thing)


def members(owner):
    public = {n: m for n, m in inspect.getmembers(owner) if n == "__call__" or n[0] != "_"}
    properties = [
        (f"`{name}`", inspect.getdoc(member))
        for name, member in public.items()
        if hasattr(member, "__get__") and not callable(member) and inspect.getdoc(member)
    ]
    if properties:
        yield table(["property", "meaning"], properties)
    for name, member in public.items():
        if inspect.isfunction(member) or inspect.ismethod(member):
            yield from entry(f"{owner.__name__}.{name}", member, 3)


def calls_page(title, names):
    yield f"# {title}"
    yield NOTE.format("the docstrings")
    for name in names:
        yield from entry(f"plfe.{name}", getattr(plfe, name), made_by_users=name != "Domain")
        if result := RESULTS.get(name):
            yield from entry(result.__name__, result, made_by_users=False)


def baselines_entries():
    for name, call in inspect.getmembers(baselines, inspect.isfunction):
        if name[0] != "_" and inspect.getmodule(call) is baselines:
            yield from entry(f"plfe.baselines.{name}", call)


def commands_page():
    yield "# Commands"
    yield NOTE.format("the commands' help")
    yield "`plfe COMMAND --help` prints the same text, and `plfe --version` prints the version."
    links = [(f"[`plfe {name}`](#plfe-{name})", summary) for name, summary in COMMANDS.items()]
    yield table(["command", "what it does"], links)
    for name in COMMANDS:
        command = main.get_command(click.Context(main), name)
        context = click.Context(command)
        yield f"## `plfe {name}`"
        yield f"```text\nplfe {name} {' '.join(command.collect_usage_pieces(context))}\n```"
        yield prose(inspect.cleandoc(command.help).replace("\b\n", ""))
        records = [
            p.get_help_record(context) for p in command.params if isinstance(p, click.Option)
        ]
        # Inside code, a site shows the backslash that a git host needs before a table's "|".
        flags = [
            (" or ".join(f"`{form}`" for form in _CHOICES.sub(r"\1", flag).split("|")), meaning)
            for flag, meaning in filter(None, records)
        ]
        if flags:
            yield table(["flag", "meaning"], flags)


def pages():
    """The text of each generated page, by its path."""
    names = {page: claimed.split() for page, (_, claimed) in CALLS.items()}
    claimed = {"__version__"}.union(*names.values())
    names["other"] += sorted(set(plfe.__all__) - claimed, key=str.swapcase)
    made = {f"api-{page}": list(calls_page(CALLS[page][0], names[page])) for page in CALLS}
    made["api-other"] += baselines_entries()
    made["commands"] = list(commands_page())
    return {FOLDER / f"{name}.md": "\n\n".join(parts) + "\n" for name, parts in made.items()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
