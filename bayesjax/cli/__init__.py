"""The `bayesjax` command, with a file per subcommand. Heavy imports wait until one runs."""

import argparse
import warnings
from collections.abc import Sequence

import bayesjax
from bayesjax.cli import backtest, demo, forecast, montecarlo
from bayesjax.cli.messages import Messages

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130
COMMANDS = {"demo": demo, "forecast": forecast, "backtest": backtest, "montecarlo": montecarlo}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = arguments.messages.warning
        try:
            from bayesjax.compiling.cache import enable_for_accelerators

            enable_for_accelerators()
            arguments.run(arguments)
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

    for name, module in COMMANDS.items():
        # Abbreviations would break whenever a flag is added.
        command = commands.add_parser(
            name,
            help=module.PURPOSE,
            description=module.PURPOSE,
            allow_abbrev=False,
            argument_default=argparse.SUPPRESS,
        )
        module.add_options(command)
        command.set_defaults(run=module.run, messages=Messages(command))
    return parser
