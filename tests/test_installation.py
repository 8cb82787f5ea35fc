"""The package as it is installed, and the launcher."""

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

    # Nothing but the package itself may be installed, least of all another PETSc.
    plan = run(*pip, "install", *offline, "--dry-run", package, cwd=tmp_path)
    assert "petsc4py" not in plan and "petsctools" not in plan
    run(*pip, "install", *offline, "--no-deps", "--target", target, package)
    environment = os.environ | {"PYTHONPATH": str(target)}
    path, version = run(sys.executable, "-c", PROGRAM, cwd=tmp_path, env=environment).split()[:2]
    assert path.startswith(str(target)) and version == petsc_mpet.__version__


def launch(checkout, environment, *command):
    """Run the launcher where no Firedrake is active."""
    variables = {"PATH": "/usr/bin:/bin", "HOME": "/nowhere", "PETSC_MPET_ENV": str(environment)}
    return subprocess.run(
        [checkout / "run", *command], env=variables, capture_output=True, text=True
    )


def test_the_launcher_does_not_trust_a_half_built_environment(tmp_path):
    checkout, environment = tmp_path / "checkout", tmp_path / "environment"
    (checkout / "stack").mkdir(parents=True)
    (environment / "bin").mkdir(parents=True)
    shutil.copy(ROOT / "run", checkout)
    for path, script in [
        (checkout / "stack/build", "echo building >&2; exit 1"),
        (environment / "bin/python", "exit 0"),
    ]:
        path.write_text(f"#!/bin/sh\n{script}\n")
        path.chmod(0o755)

    interrupted = launch(checkout, environment, "echo", "ran")
    assert (interrupted.returncode, interrupted.stdout, interrupted.stderr) == (1, "", "building\n")
    (environment / "complete").touch()
    assert launch(checkout, environment, "printenv", "PYTHONPATH").stdout == f"{checkout}\n"
