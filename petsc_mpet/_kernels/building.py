"""Compile the C kernels into a shared library, during `pip install` or on first use in a checkout.

The library is named `kernels-MACHINE-SOURCES-FLAGS-COMPILER.so`, where the last three parts are
hashes. Compute nodes with different compilers, flags or processors can therefore share one
checkout, and each loads the library that was compiled for it.

setup.py runs this file before the package can be imported, so it uses the standard library only.
"""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

_HERE = Path(__file__).parent
_INSTALLED = "installed"
"""The subfolder in which pip puts the library. A source checkout has no such folder."""
_REQUIRED_FLAGS = "-O3", "-fopenmp-simd", "-shared", "-fPIC"
"""These follow the user's flags, because the compiler obeys the last -O and conda exports -O2."""


def built(folder: Path = _HERE) -> Path:
    """Return the path of the library in `folder`, compiling it first if it is not there.

    A library that pip has compiled is used whatever `CC` and `CFLAGS` are at run time. Where there
    is no compiler, as on some compute nodes, an existing library is used if it was compiled from
    the same sources with the same flags, by whichever compiler.

    Raises RuntimeError if compiling fails, and OSError if the folder cannot be written to.
    """
    sources = sorted(_HERE.glob("*.[ch]"))
    machine = f"kernels-{platform.machine()}"
    version = f"{machine}-{_hash(*map(Path.read_bytes, sources))}"
    if installed := sorted((folder / _INSTALLED).glob(f"{version}-*.so")):
        return installed[0]

    compiler = shlex.split(os.environ.get("CC") or "cc")
    given = " ".join(os.environ.get(name, "") for name in ("CPPFLAGS", "CFLAGS", "LDFLAGS"))
    flags = [*shlex.split(given), *_REQUIRED_FLAGS]
    stem = f"{version}-{_hash(*map(os.fsencode, flags))}"
    if not shutil.which(compiler[0]) and (others := sorted(folder.glob(f"{stem}-*.so"))):
        return others[0]

    library = folder / f"{stem}-{_compiler_hash(compiler, flags)}.so"
    if not library.exists():
        # Several ranks may compile at once. The rename lets none of them load a partial file.
        with tempfile.TemporaryDirectory(dir=folder) as private:
            draft = Path(private, library.name)
            c_files = [str(source) for source in sources if source.suffix == ".c"]
            _run_compiler([*compiler, *flags, *c_files, "-o", str(draft), "-lm"])
            draft.replace(library)
        for other in folder.glob(f"{machine}-*.so"):
            if not other.name.startswith(f"{version}-"):  # It was built from other sources.
                other.unlink(missing_ok=True)
    return library


def build_for_installation(folder: Path) -> None:
    """Compile the library into a wheel's copy of this folder, replacing any earlier build's."""
    shutil.rmtree(folder / _INSTALLED, ignore_errors=True)
    (folder / _INSTALLED).mkdir(parents=True)
    built(folder / _INSTALLED)


def _compiler_hash(compiler: list[str], flags: list[str]) -> str:
    """Identify the compiler by its command, its path and its predefined macros.

    The macros give its version and the instruction set that it targets. They distinguish compute
    nodes that have the same command line, as with `-march=native` or a cluster's compiler wrapper.
    """
    macros = _run_compiler([*compiler, *flags, "-dM", "-E", "-x", "c", os.devnull])
    path = os.path.realpath(shutil.which(compiler[0]) or compiler[0])
    return _hash(*map(os.fsencode, [path, *compiler[1:], *sorted(macros.splitlines())]))


def _run_compiler(command: list[str]) -> str:
    try:
        done = subprocess.run(command, check=True, capture_output=True, text=True, errors="replace")
    except (OSError, subprocess.CalledProcessError) as error:
        raise RuntimeError(
            f"{getattr(error, 'stderr', error)}\npetsc_mpet cannot compile its kernels with "
            f"{command[0]}. Install GCC or Clang, or name one in the variable CC."
        ) from error
    return done.stdout


def _hash(*parts: bytes) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:10]
