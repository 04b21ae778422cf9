"""The `bpm` command. Each subcommand parses, calls and prints, and imports what it needs only when it runs."""

import atexit
import gc
import os
import sys
from typing import Annotated

import typer

from bpm_cli.cli import (
    check,
    compare,
    export,
    fit,
    hypothesis,
    init,
    loglik,
    means,
    plot,
    predict,
    report,
    run,
    simulate,
    summary,
    tune,
)
from bpm_cli.cli.arguments import expanded_paths
from bpm_cli.cli.streams import forgiving_streams
from bpm_cli.errors import NO_ROOM, BpmError, Interrupted
from bpm_cli.execution.signals import interruptible
from bpm_cli.version import __version__

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command("fit")(fit.fit)
app.command("summary")(summary.summary)
app.command("plot")(plot.plot)
app.command("predict")(predict.predict)
app.command("means")(means.means)
# A hypothesis may begin with a minus sign.
app.command("hypothesis", context_settings={"ignore_unknown_options": True})(hypothesis.hypothesis)
app.command("compare")(compare.compare)
app.command("export")(export.export)
app.command("run")(run.run)
app.command("tune-n")(tune.tune)
app.command("report")(report.report)
app.command("check")(check.check)
app.command("loglik")(loglik.loglik)
app.command("init")(init.init)
app.command("simulate")(simulate.simulate)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"bpm {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Exact posteriors for models whose likelihood can only be estimated, by block pseudo-marginal MCMC."""


def main() -> None:
    # Chains use one BLAS thread, and idle ones spin from the moment that NumPy is imported.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # The libraries' imports make millions of objects, and looking among them for garbage finds none.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)  # Nor need Python look through them all as it exits.
    with forgiving_streams():
        _run_command()


def _run_command() -> None:
    arguments = expanded_paths(sys.argv[1:]) if sys.platform == "win32" else sys.argv[1:]
    try:
        with interruptible():
            app(arguments, prog_name="bpm", windows_expand_args=False)
    except BpmError as error:
        print(error if isinstance(error, Interrupted) else f"Error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
    except MemoryError:
        sys.exit("Error: The memory ran out. Lower --jobs, N or the size of the data, or raise mcmc.thin.")
    except OSError as error:  # Libraries write too, to their caches.
        if error.errno not in NO_ROOM:
            raise
        sys.exit(f"Error: {error}. Free some disk space, and go on with --resume.")
