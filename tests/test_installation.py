"""Tests of `pip install`, and of how `./run` creates and enters its environment."""

import os
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT, run

import petsc_mpet

PROGRAM = """
import importlib.metadata, pathlib, petsc_mpet
from petsc_mpet import gallery
solver = gallery.square(8).solver(petsc_mpet.solver_parameters())
solver.solve()
assert 0 < solver.snes.ksp.its <= 30
assert pathlib.Path(petsc_mpet.__file__).with_name("py.typed").exists()
assert any(file.name == "LICENSE" for file in importlib.metadata.files("petsc_mpet"))
print(petsc_mpet.__file__, importlib.metadata.version("petsc_mpet"))
"""


@pytest.mark.sweep("wheel")
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_installs_and_solves_outside_the_checkout(tmp_path, source):
    copy, target = tmp_path / "copy", tmp_path / "installed"
    shutil.copytree(
        ROOT, copy, ignore=shutil.ignore_patterns(".*", "output", "build", "*.egg-info")
    )
    pip, offline = [sys.executable, "-m", "pip"], ["--no-index", "--no-build-isolation"]
    if source == "wheel":
        run(*pip, "wheel", *offline, "--no-deps", "--wheel-dir", tmp_path, copy)
        (package,) = tmp_path.glob("*.whl")
    else:
        author = "-c", "user.name=test", "-c", "user.email=test@example.invalid"
        for command in ["init"], ["add", "."], [*author, "commit", "-m", "Copy"]:
            run("git", *command, cwd=copy)
        package = f"git+file://{copy}"

    # Installing the package must not pull in another PETSc.
    plan = run(*pip, "install", *offline, "--dry-run", package, cwd=tmp_path)
    assert "petsc4py" not in plan and "petsctools" not in plan
    run(*pip, "install", *offline, "--no-deps", "--target", target, package)
    environment = os.environ | {"PYTHONPATH": str(target)}
    path, version = run(sys.executable, "-c", PROGRAM, cwd=tmp_path, env=environment).split()[:2]
    assert path.startswith(str(target)) and version == petsc_mpet.__version__


@pytest.fixture
def checkout(tmp_path):
    shutil.copytree(ROOT / "stack", tmp_path / "checkout/stack")
    for name in "run", "environment.yml":
        shutil.copy(ROOT / name, tmp_path / "checkout")
    return tmp_path / "checkout"


@pytest.fixture
def environment(tmp_path):
    """Return an environment's folder in which python, pip and mpiexec do nothing."""
    for name in "python", "pip", "mpiexec":
        script(tmp_path / "environment/bin" / name, "exit 0")
    return tmp_path / "environment"


def script(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)


def launch(checkout, environment, *command):
    """Run `./run` without an active Firedrake, and with the folder `tools` first in PATH."""
    path = f"{checkout.parent}/tools:/usr/bin:/bin"
    variables = {"PATH": path, "HOME": "/nowhere", "PETSC_MPET_ENV": str(environment)}
    return subprocess.run(
        [checkout / "run", *command], env=variables, capture_output=True, text=True
    )


def test_the_launcher_does_not_trust_a_half_built_environment(checkout, environment):
    script(checkout / "stack/build", "echo building >&2; exit 1")
    interrupted = launch(checkout, environment, "echo", "ran")
    assert (interrupted.returncode, interrupted.stdout, interrupted.stderr) == (1, "", "building\n")
    (environment / "complete").touch()
    assert launch(checkout, environment, "printenv", "PYTHONPATH").stdout == f"{checkout}\n"


def test_a_build_that_fails_says_where_and_resumes_there(checkout, environment, tmp_path):
    script(tmp_path / "tools/micromamba", f'echo "$@" >>{tmp_path}/calls')
    script(environment / "bin/pip", "echo no space left; exit 1")
    failed = launch(checkout, environment, "echo", "ran")
    assert failed.returncode == 1 and not failed.stdout
    assert "no space left" in failed.stderr and "firedrake failed" in failed.stderr

    script(environment / "bin/pip", f"mkdir -p {environment}/wheels")
    variables = launch(checkout, environment, "printenv").stdout
    (call,) = (tmp_path / "calls").read_text().splitlines()
    assert "--override-channels --channel conda-forge python=3.13 petsc " in call
    assert "OMPI_CC=gcc" in variables and "PETSC_DIR" not in variables


def test_an_environment_that_was_built_from_source_is_resumed_from_source(checkout, environment):
    script(checkout / "stack/build-from-source", 'touch "$1/complete"')
    (environment / "pyvenv.cfg").touch()
    variables = launch(checkout, environment, "printenv").stdout
    assert f"VIRTUAL_ENV={environment}" in variables and "OMPI_CC" not in variables


@pytest.mark.parametrize("debian_12", [True, False])
def test_without_conda_forge_only_debian_builds_from_source(checkout, tmp_path, debian_12):
    script(tmp_path / "tools/micromamba", "exit 1")
    script(checkout / "stack/build-from-source", "echo from source; exit 1")
    with (checkout / "stack/stages.sh").open("a") as stages:
        stages.write(f"is_debian_12() {{ {str(debian_12).lower()}; }}\n")
    said = launch(checkout, tmp_path / "environment", "true")
    assert said.returncode == 1 and "conda-forge cannot be reached" in said.stderr
    assert ("Falling back" in said.stderr) == (said.stdout == "from source\n") == debian_12
