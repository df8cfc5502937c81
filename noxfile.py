"""Checks, the manual, and the long runs. `nox` alone runs the quick checks."""

from pathlib import Path

import nox

nox.options.sessions = ["lint", "tests"]
ROOT = Path(__file__).parent
BENCHMARKS = [
    "reading",
    "gradient",
    "variogram",
    "scaling",
    "doubling",
    "full_size",
    "accuracy",
    "exactness",
    "sampler",
    "networks",
    "latent",
    "skew",
    "structures",
    "likelihoods",
    "seasons",
    "regions",
    "monitoring",
]
STUDIES = ["calibration", "selection", "irish_forecast", "german_pm10", "croatia", "jason3"]
STUDIES += ["calibration_latent", "calibration_routes", "pacific_cod", "noaa_rain"]


@nox.session
def tests(session: nox.Session) -> None:
    """Run the tests."""
    session.install(".[test]")
    session.run("pytest", "-n", "auto", *session.posargs)


@nox.session(python="3.11")
def lowest(session: nox.Session) -> None:
    """Run the tests on the lowest version of each dependency that pmst allows."""
    session.install("uv")
    session.run("uv", "pip", "install", "--resolution", "lowest-direct", "-e", ".")
    # pandas 2.2 cannot read the zones of a later dateutil, which a test gives it.
    session.run("uv", "pip", "install", "python-dateutil<2.9.1")
    # uv keeps what is installed, so this adds the tests' own needs and raises nothing.
    session.run("uv", "pip", "install", "-e", ".[test]")
    session.run("pytest", "-n", "auto", *session.posargs)


@nox.session
def lint(session: nox.Session) -> None:
    """Check style, types and layers."""
    session.install(".[lint]")
    session.run("ruff", "check")
    session.run("ruff", "format", "--check")
    session.run("mypy")
    session.run("lint-imports", "--no-cache")


@nox.session
def docs(session: nox.Session) -> None:
    """Build the manual, with warnings as errors."""
    session.install(".[docs]")
    session.run("sphinx-build", "-W", "--keep-going", "-q", "docs", "build/docs")


@nox.session
def pages(session: nox.Session) -> None:
    """Write the output and the figures of the pages that are named after ``--``, or of all."""
    session.install(".[data,dask,pages]")
    session.run("python", "docs/refresh.py", *session.posargs)


@nox.session
def bench(session: nox.Session) -> None:
    """Run the benchmarks that are named after ``--``, or all."""
    _scripts(session, "benchmarks", session.posargs or BENCHMARKS)


@nox.session
def studies(session: nox.Session) -> None:
    """Run the examples that are named after ``--``, or all the studies."""
    _scripts(session, "examples", session.posargs or STUDIES)


@nox.session
def recovery(session: nox.Session) -> None:
    """Recover each named family's parameters from simulated data."""
    _scripts(session, "examples", ["recovery"])


def _scripts(session: nox.Session, folder: str, names: list[str]) -> None:
    session.install(".[data]", "gpboost")
    (output := ROOT / "build" / "figures").mkdir(parents=True, exist_ok=True)
    with session.chdir(output):
        for name in names:
            session.run("python", str(ROOT / folder / f"{name}.py"))
