"""The command line. Each command loads the slow modules that it needs, so that --help is instant."""

from __future__ import annotations

import gc
import importlib
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from bayesdemand import __version__
from bayesdemand.errors import BayesDemandError, BayesDemandWarning, StudyError
from bayesdemand.files import user_path, write_file
from bayesdemand.study import locate

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
_DEBUG = "BAYESDEMAND_TRACEBACK"


def _slow(module: str) -> Any:
    """A module that brings in PyMC, which takes seconds."""
    if (name := f"bayesdemand.{module}") not in sys.modules:
        # The libraries make a million objects that live to the end, and every full collection would visit them all.
        gc.disable()
        try:
            importlib.import_module(name)
        finally:
            gc.freeze()
            gc.enable()
    return sys.modules[name]


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"bayesdemand {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """How demand responds to price, and what a tax would raise: the posterior beside the frequentist fit."""


@contextmanager
def _plain_messages() -> Iterator[None]:
    """Show each warning once, as a line of text, and end an error with one message and exit status 1."""
    seen = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            typer.echo(f"Warning: {message}", err=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", BayesDemandWarning)
        warnings.showwarning = show
        try:
            yield
        except KeyboardInterrupt:
            typer.echo("Interrupted. Earlier output is unchanged.", err=True)
            raise typer.Exit(130) from None
        except BrokenPipeError:
            raise
        except Exception as error:
            if os.environ.get(_DEBUG):
                raise
            if isinstance(error, BayesDemandError):
                message = str(error)
            elif isinstance(error, MemoryError):
                message = "Out of memory. Use fewer rows, terms or draws."
            else:
                message = f"Unexpected {type(error).__name__}: {error}. Set {_DEBUG}=1 to see where, and report it."
            typer.echo(f"Error: {message}", err=True)
            raise typer.Exit(1) from None


def _finish(report: Any, out: Path, also: str = "and ") -> None:
    _slow("report.terminal").print_report(report)
    typer.echo(f"Wrote {out / 'report.html'}, with report.docx, report.xlsx, {also}tables/ beside it.")


@app.command()
def run(
    study: Annotated[str, typer.Argument(help="A TOML study file, or the name of a bundled study.")],
    data: Annotated[Path | None, typer.Option(help="Your own data file, in place of the study's.")] = None,
    out: Annotated[Path | None, typer.Option(help="The output folder. Default: out/STUDY.")] = None,
    sample: Annotated[bool, typer.Option(help="Draw the posterior as well as the fit.")] = True,
    scheduler: Annotated[str | None, typer.Option(help="A Dask scheduler's address, for chains and bootstrap.")] = None,
    sheet: Annotated[str | None, typer.Option(help="The workbook's sheet.")] = None,
    encoding: Annotated[str | None, typer.Option(help="The text file's encoding, such as cp1252.")] = None,
    delimiter: Annotated[str | None, typer.Option(help="What separates the fields.")] = None,
    decimal: Annotated[str | None, typer.Option(help="The decimal mark: . or ,")] = None,
    thousands: Annotated[str | None, typer.Option(help="The thousands separator.")] = None,
    header_row: Annotated[int | None, typer.Option(help="The line that holds the column names.")] = None,
    missing_value: Annotated[list[str] | None, typer.Option(help="A mark for a missing value; repeatable.")] = None,
) -> None:
    """Fit and sample a study, print its estimates, and write a report."""
    options = {"sheet": sheet, "encoding": encoding, "delimiter": delimiter, "decimal": decimal}
    options |= {"thousands": thousands, "header_row": header_row, "missing_values": missing_value or None}  # type: ignore[dict-item]
    with _plain_messages():
        path = locate.find(study)
        locate.read_toml(path)
        out = user_path(out or Path("out") / path.stem)
        reading = {name: value for name, value in options.items() if value is not None}
        with _slow("inference.parallel").dask_executor(scheduler) as executor:
            report = _slow("study.run").run_study(
                path, out, data=data, reading=reading, sample=sample, executor=executor
            )
        _finish(report, out, "result.nc and ")


@app.command()
def report(
    result: Annotated[Path, typer.Argument(help="A saved result (.nc).")],
    out: Annotated[Path | None, typer.Option(help="The output folder. Default: the result's own.")] = None,
) -> None:
    """Write the report of a saved result, without sampling again."""
    with _plain_messages():
        result = user_path(result)
        result = result / "result.nc" if result.is_dir() else result
        out = user_path(out or result.parent)
        _finish(_slow("study.run").report_saved(result, out), out)


@app.command("list")
def list_studies() -> None:
    """List the bundled studies."""
    for name, path in locate.bundled().items():
        document = locate.read_toml(path)
        simulated = (
            " (simulated data)" if "simulate" in document["data"] and "simulated" not in document["title"] else ""
        )
        typer.echo(f"{name:<15} {document['model']['family']:<19}{document['title']}{simulated}")


@app.command()
def init(
    family: Annotated[str, typer.Argument(help="A model family, such as TwoPart or AIDS.")],
    out: Annotated[Path, typer.Option(help="The file to write; - prints it.")] = Path("study.toml"),
) -> None:
    """Write a commented study file to start from."""
    with _plain_messages():
        if (out := user_path(out)).exists():
            raise StudyError(f"{out} already exists. Remove it, or choose another name with --out.")
        text = _slow("study.starter").starter(family)
        if str(out) == "-":
            typer.echo(text, nl=False)
        else:
            write_file(out, text.encode())
            typer.echo(f"Wrote {out}. It runs as it is, on simulated data: bayesdemand run {out}")


def main() -> None:
    # A legacy console must not crash on an accent in a label.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    app()
