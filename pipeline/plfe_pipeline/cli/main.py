"""The `plfe` command: a table of subcommands, each imported only when it is run."""

import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any, NoReturn

import click

from plfe import InputError, PlfeWarning, __version__
from plfe_pipeline.cli.startup import OWN_PROCESS, claim_process
from plfe_pipeline.engine.cluster_error import ClusterError

# Each name is a module of `commands`.
COMMANDS = {
    "demo": "Refine a generated ocean and compare the result with the truth.",
    "info": "Say what plfe understands of a file, and what to try.",
    "regrid": "Put a field on another grid, keeping its coast.",
    "weights": "Save regridding weights for plfe, xESMF or CDO to apply.",
    "sample": "Evaluate a field at the points of a table.",
    "gradient": "Differentiate a field, right up to the coast.",
    "integrate": "Integrate a field over its water, or over a region.",
    "approximate": "Approximate a Python function on a curved domain.",
    "assimilate": "Correct a background or an ensemble with observations.",
    "grid": "Map observations, with error bars.",
    "verify": "Check that a store is whole and undamaged.",
    "dashboard": "Explore fields, patches and runs in a browser.",
}


class _Commands(click.Group):
    def __call__(self, *args: Any, **options: Any) -> Any:
        if args or options:
            return self.main(*args, **options)
        claim_process()  # Only the installed script calls with no arguments.
        return self.main(obj=OWN_PROCESS)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        return getattr(import_module(f"plfe_pipeline.cli.commands.{cmd_name}"), cmd_name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings(), _sigterm_interrupts():
            warnings.showwarning = _show_warning
            warnings.simplefilter("default", PlfeWarning)
            try:
                return super().invoke(ctx)
            except InputError as error:
                _fail(f"Error: {error}", error, 2)
            except BrokenPipeError:
                raise
            except (OSError, ClusterError) as error:
                _fail(f"Error: {error}", error, 1)
            except KeyboardInterrupt as error:
                stop = signal.SIGTERM if isinstance(error, _Terminated) else signal.SIGINT
                if not hasattr(error, "__notes__"):
                    error.add_note("Run the same command again to resume.")
                _fail("Stopped.", error, 128 + stop)


class _Terminated(KeyboardInterrupt):
    """SIGTERM, with which a batch system announces the time limit."""


@contextmanager
def _sigterm_interrupts() -> Iterator[None]:
    def interrupt(*_: Any) -> None:
        # A repeat must not cut short the saving of finished work.
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        raise _Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _fail(message: str, error: BaseException, status: int) -> NoReturn:
    click.echo("\n".join([message, *getattr(error, "__notes__", ())]), err=True)
    raise click.exceptions.Exit(status)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"Warning: {message}", file=sys.stderr)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="plfe")
def main() -> None:
    """High-order regridding, sampling and assimilation of fields on irregular regions."""
