"""The `bayesjax` command. Each subcommand has a file, which is imported only when it runs."""

import argparse
import importlib
import warnings
from collections.abc import Sequence

import bayesjax
from bayesjax.cli import flags
from bayesjax.cli.messages import Messages
from bayesjax.resources import NO_COLLECTION

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = arguments.messages.warning
        try:
            with NO_COLLECTION:
                import jax

                command = importlib.import_module(f"bayesjax.cli.{arguments.command}")
            if jax.default_backend() != "cpu":  # On a CPU the samplers are kept anyway.
                bayesjax.enable_compilation_cache()
            command.run(arguments)
        except (ValueError, OSError, FloatingPointError) as error:
            arguments.messages.error(error)
            return BAD_INPUT
        except bayesjax.ConvergenceError as error:
            arguments.messages.error(error)
            return NOT_CONVERGED
        except KeyboardInterrupt:
            return INTERRUPTED
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="bayesjax", description="Bayesian econometrics in JAX.")
    parser.add_argument("--version", action="version", version=bayesjax.__version__)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for add_flags in (flags.demo, flags.forecast, flags.backtest, flags.montecarlo):
        # Abbreviations would break whenever a flag is added.
        command = commands.add_parser(
            add_flags.__name__,
            help=add_flags.__doc__,
            description=add_flags.__doc__,
            allow_abbrev=False,
            argument_default=argparse.SUPPRESS,
        )
        add_flags(command)
        command.set_defaults(command=add_flags.__name__, messages=Messages(command))
    return parser
