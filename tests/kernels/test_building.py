"""Compiling and loading the C kernels' shared library, with different compilers and flags.

Each test has a copy of the package, with one short C file in place of the kernels. A *node* is a
machine of a cluster that shares the checkout with other machines.
"""

import os
import shutil
import sys
from ctypes import CDLL
from runpy import run_path

import pytest
from helpers import ROOT, run

ANSWER = """
#ifndef ANSWER
#define ANSWER 0
#endif
int answer(void) { return ANSWER; }
"""


@pytest.fixture
def kernels(tmp_path, monkeypatch):
    for name in "CC", "CPPFLAGS", "CFLAGS", "LDFLAGS":
        monkeypatch.delenv(name, raising=False)
    ignore = shutil.ignore_patterns("*.so", "*.c", "__pycache__")
    folder = shutil.copytree(ROOT / "petsc_mpet", tmp_path / "petsc_mpet", ignore=ignore)
    (folder / "_kernels/answer.c").write_text(ANSWER)
    return folder / "_kernels"


@pytest.fixture
def built(kernels):
    return run_path(str(kernels / "building.py"))["built"]


def answer(library):
    return CDLL(str(library)).answer()


def wrapper(path, arguments):
    """Write a compiler that passes these arguments and its own to cc."""
    path.parent.mkdir(exist_ok=True)
    path.write_text(f'#!/bin/sh\nexec {shutil.which("cc")} {arguments} "$@"\n')
    path.chmod(0o755)
    return path


def test_cflags_cannot_lower_the_optimisation_level(kernels, built, monkeypatch):
    (kernels / "answer.c").write_text(
        "#if !defined(__OPTIMIZE__) || defined(__OPTIMIZE_SIZE__)\n#error\n#endif\n" + ANSWER
    )
    for level in "-O0", "-Os":
        monkeypatch.setenv("CFLAGS", f"{level} -DANSWER=7")
        assert answer(built()) == 7


def test_nodes_with_different_flags_each_keep_their_library(kernels, built, monkeypatch):
    def on_node(number):
        monkeypatch.setenv("CFLAGS", f"-DANSWER={number}")
        library = built()
        assert answer(library) == number
        return library, library.stat().st_ino

    first, second = on_node(1), on_node(2)
    assert (on_node(1), on_node(2)) == (first, second)

    (kernels / "answer.c").write_text(ANSWER + "\n")
    latest, _ = on_node(1)
    assert list(kernels.glob("*.so")) == [latest]


def test_each_target_of_one_compiler_gets_its_own_library(built, monkeypatch, tmp_path):
    """As -march=native and clusters' wrappers do, this compiler asks the node what to build for."""
    monkeypatch.setenv("CC", str(wrapper(tmp_path / "bin/wrapper", "-DANSWER=$TARGET")))
    for target in 1, 2:
        monkeypatch.setenv("TARGET", str(target))
        assert answer(built()) == target


def test_another_compiler_on_the_path_gets_its_own_library(built, monkeypatch, tmp_path):
    usual = built()
    wrapper(tmp_path / "module/cc", "-Wl,-soname,from-the-module")
    monkeypatch.setenv("PATH", str(tmp_path / "module"), prepend=os.pathsep)
    assert b"from-the-module" in built().read_bytes() and usual.exists()


def test_a_node_without_a_compiler_uses_the_login_nodes_library(built, monkeypatch, tmp_path):
    library = built()
    monkeypatch.setenv("PATH", str(tmp_path / "nothing"))
    assert built() == library
    monkeypatch.setenv("CFLAGS", "-DANSWER=1")
    with pytest.raises(RuntimeError, match="cannot compile its kernels with cc"):
        built()


def test_an_installed_library_is_used_whatever_the_environment(kernels, monkeypatch, tmp_path):
    for name in "setup.py", "setup.cfg", "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, tmp_path)
    pip = sys.executable, "-m", "pip", "install", "--no-index", "--no-build-isolation", "--no-deps"
    for number in 1, 2:  # The second wheel is made in the first one's build folder.
        monkeypatch.setenv("CFLAGS", f"-DANSWER={number}")
        run(*pip, "--target", target := tmp_path / f"target{number}", tmp_path)
    built = run_path(str(target / "petsc_mpet/_kernels/building.py"))["built"]
    monkeypatch.setenv("CFLAGS", "-DANSWER=3")
    assert answer(built()) == 2
    monkeypatch.setenv("CC", "no-such-compiler")
    assert [built()] == list(target.rglob("*.so"))


ON_EACH_RANK = """
import os, sys
from petsc4py import PETSc
import petsc_mpet

comm = PETSc.COMM_WORLD.tompi4py()
if comm.rank == comm.size - 1:
    os.environ["LDFLAGS"] = f"-L{sys.argv[1]} -Wl,--no-as-needed -lruntime"
ksp = PETSc.KSP().create()
try:
    petsc_mpet.configure(ksp, None)
except petsc_mpet.MPETError as error:
    PETSc.Sys.Print(*comm.allgather(error.args[0]), sep="\\n")
"""


@pytest.mark.parametrize("ranks", [2])
def test_a_library_that_one_rank_cannot_load_is_an_error_on_all(kernels, tmp_path, ranks):
    """The last rank's library needs a run-time library that the loader cannot find."""
    (tmp_path / "lib").mkdir()
    run("cc", "-shared", "-fPIC", kernels / "answer.c", "-o", tmp_path / "lib/libruntime.so")
    settings = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path)}, "timeout": 120}
    output = run(sys.executable, "-c", ON_EACH_RANK, tmp_path / "lib", ranks=ranks, **settings)
    messages = [line for line in output.splitlines() if "cannot load its compiled kernels" in line]
    assert len(messages) == ranks and all("libruntime.so" in line for line in messages)
