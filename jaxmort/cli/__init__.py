"""The `jaxmort` command. Each file here that defines `command` is a subcommand; none imports JAX until it runs."""

import gc
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from jaxmort import __version__
from jaxmort.cli.options import NOT_CONVERGED
from jaxmort.cli.process import configure_process
from jaxmort.cli.selection import runs_files
from jaxmort.errors import OUT_OF_MEMORY, InputError, UnusableDrawsError, is_out_of_memory

BAD_INPUT = 2
INTERRUPTED = 130
FIRST = ("forecast", "demo", "inspect", "fit", "run", "models")


class _Command(TyperCommand):
    """Refuses a second value for an option that takes one. Typer would drop the first without a word."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _, _, given = self.make_parser(ctx).parse_args(args=list(args))
        for option in given:
            if given.count(option) > 1 and not (option.multiple or getattr(option, "is_flag", False)):
                raise InputError(
                    f"{option.opts[0]} is given more than once, but {self.name} takes one. Keep one; where it is a "
                    "list, join the values with commas."
                )
        return super().parse_args(ctx, args)


def _root(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    """Bayesian mortality modelling and forecasting.

    Exit status: 0 done; 2 bad input or options, or too little memory; 3 results written but not converged.
    """
    if version:
        print(f"jaxmort {__version__}")
        raise typer.Exit


def application() -> Any:
    """The group of all commands."""
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
    app.callback(invoke_without_command=True)(_root)
    names = [*FIRST, *(module.name for module in pkgutil.iter_modules(__path__) if module.name not in FIRST)]
    for name in names:
        module = import_module(f"{__name__}.{name}")
        if hasattr(module, "command"):
            app.command(name, cls=_Command)(runs_files(module.command))
    return typer.main.get_command(app)


def execute(arguments: Sequence[str]) -> int:
    """Run one command line and return its exit status."""
    show_once = cache(lambda text: print(f"Warning: {text}", file=sys.stderr))
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: show_once(str(message))
        try:
            return application().main(list(arguments) or ["--help"], "jaxmort", standalone_mode=False) or 0
        except InputError as error:
            print(f"Error: {error}", file=sys.stderr)
            return NOT_CONVERGED if isinstance(error, UnusableDrawsError) else BAD_INPUT
        except (KeyboardInterrupt, typer.Abort):
            return INTERRUPTED
        except Exception as error:
            if is_out_of_memory(error):
                print(f"Error: {OUT_OF_MEMORY}", file=sys.stderr)
                return BAD_INPUT
            # Typer does not export the class of its usage errors.
            if not hasattr(error, "format_message"):
                raise
            print(f"Error: {error.format_message().rstrip('.')}. Add --help to see the options.", file=sys.stderr)
    return BAD_INPUT


def main() -> None:
    """The entry point of the installed command."""
    configure_process()
    status = execute(sys.argv[1:])
    # The interpreter would spend half a second on a last search for garbage.
    gc.freeze()
    sys.exit(status)
