"""The commands, their options and their help. A new command is one function here."""

import importlib.metadata
from pathlib import Path
from typing import Annotated

import typer

import wolbfem
from wolbfem.cli.running import reporting_errors, run, say


def _example(*lines: str) -> str:
    return "\b\nExample:\n" + "\n".join(f"  {line}" for line in lines)  # \b keeps the lines as they are


app = typer.Typer(
    help="Find where to release a limited stock of Wolbachia-carrying mosquitoes. Runs alike under mpirun.",
    epilog=_example("wolbfem init", "wolbfem optimize scenario.toml -o out")
    + "\n\nExit status: 0 done; 2 bad input; 3 saved but not converged; 1 anything else.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

File = Annotated[Path, typer.Argument(metavar="SCENARIO.toml", readable=False)]
Output = Annotated[
    Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the results.", readable=False)
]
Changes = Annotated[list[str] | None, typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Override a key.")]
OwnModel = Annotated[
    str | None, typer.Option("--model", metavar="FILE.py:CLASS", help="A model or a PDE of your own. The file is run.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what an earlier run left.")]
Resume = Annotated[bool, typer.Option("--resume", help="Go on from the state saved in the folder, if there is one.")]
_OUT = Path("out")


def _show_version(is_asked: bool) -> None:
    if is_asked:
        try:
            say(f"wolbfem {importlib.metadata.version('wolbfem')}")
        except importlib.metadata.PackageNotFoundError:
            say("wolbfem of unknown version: it is run in place, and not installed")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version and exit.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    pass


@app.command(epilog=_example("wolbfem optimize town.toml -o out/plan --set release.budget=30000"))
def optimize(
    scenario: File,
    output: Output = _OUT,
    changes: Changes = None,
    model: OwnModel = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
) -> None:
    """Find the best release, or the best controls of a PDE."""
    run("optimize", scenario, output, changes, model, overwrite=overwrite, resume=resume)


@app.command(epilog=_example('wolbfem simulate town.toml -o out/even --set "release.density=60 /ha"'))
def simulate(
    scenario: File, output: Output = _OUT, changes: Changes = None, model: OwnModel = None, overwrite: Overwrite = False
) -> None:
    """Run release.density, release.log and each control's value."""
    run("simulate", scenario, output, changes, model, overwrite=overwrite)


@app.command(epilog=_example("wolbfem budget town.toml -o out/least --set objective.target=0.8"))
def budget(
    scenario: File,
    output: Output = _OUT,
    changes: Changes = None,
    model: OwnModel = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
) -> None:
    """Find the least stock that reaches objective.target."""
    run("budget", scenario, output, changes, model, overwrite=overwrite, resume=resume)


@app.command(epilog=_example("wolbfem fit town.toml -o out/fit --set traps.until=2027-09-30"))
def fit(
    scenario: File,
    output: Output = _OUT,
    changes: Changes = None,
    model: OwnModel = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
) -> None:
    """Learn the uncertain parameters from the counts in traps.file."""
    run("fit", scenario, output, changes, model, overwrite=overwrite, resume=resume)


@app.command(epilog=_example("wolbfem place-traps town.toml -o out/traps --set traps.count=20"))
def place_traps(
    scenario: File, output: Output = _OUT, changes: Changes = None, model: OwnModel = None, overwrite: Overwrite = False
) -> None:
    """Find where new traps would tell the most about the outcome."""
    run("place-traps", scenario, output, changes, model, overwrite=overwrite)


@app.command(epilog=_example("wolbfem sweep scenario.toml -o out/sweep --vary release.budget=6:18:4"))
def sweep(
    scenario: File,
    output: Output = _OUT,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="SECTION.KEY=VALUES", help="A list [a, b, c], or first:last:count.")
    ] = None,
    changes: Changes = None,
    model: OwnModel = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
) -> None:
    """Make a table and pictures over values of scenario keys."""
    run("sweep", scenario, output, changes, model, vary, overwrite=overwrite, resume=resume)


@app.command(epilog=_example("wolbfem analyze scenario.toml -o out/theory"))
def analyze(
    scenario: File, output: Output = _OUT, changes: Changes = None, model: OwnModel = None, overwrite: Overwrite = False
) -> None:
    """Give thresholds, front speed, bubbles and curvature."""
    run("analyze", scenario, output, changes, model, overwrite=overwrite)


@app.command(epilog=_example("wolbfem verify scenario.toml -o out/check --model mine.py:Windy"))
def verify(
    scenario: File,
    output: Output = _OUT,
    optimum: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A result of optimize, whose controls' errors and orders are wanted."),
    ] = None,
    changes: Changes = None,
    model: OwnModel = None,
    overwrite: Overwrite = False,
) -> None:
    """Test the derivatives, and estimate the error in J or in an optimum."""
    run("verify", scenario, output, changes, model, optimum=optimum, overwrite=overwrite)


@app.command(epilog=_example('wolbfem mesh town.toml -o out/mesh --set "domain.mesh_size=40 m"'))
def mesh(
    scenario: File, output: Output = _OUT, changes: Changes = None, model: OwnModel = None, overwrite: Overwrite = False
) -> None:
    """Write the mesh only."""
    run("mesh", scenario, output, changes, model, overwrite=overwrite)


@app.command(epilog=_example("wolbfem init town.toml --town"))
def init(
    path: Annotated[Path, typer.Argument(metavar="[SCENARIO.toml]")] = Path("scenario.toml"),
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write it in.")] = Path(),
    town: Annotated[bool, typer.Option("--town", help="For a GIS boundary, in metres and days.")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Write a commented starter scenario."""
    with reporting_errors():
        written = wolbfem.init(output if output.suffix == ".toml" else output / path, town=town, overwrite=overwrite)
    then = "Name your boundary file in it, then run" if town else "Next"
    say(f"Wrote {written}. {then}: wolbfem optimize {written} -o out")


@app.command(epilog=_example("mpirun -n 2 wolbfem info"))
def info() -> None:
    """Show the versions, MPI and renderer in use."""
    with reporting_errors():
        say("\n".join(f"{name:9} {value}" for name, value in wolbfem.info().items()))
