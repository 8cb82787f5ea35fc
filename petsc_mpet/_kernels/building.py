"""Compiling the kernels: by pip for an installation, and on first use in a checkout."""

import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from pathlib import Path

_HERE = Path(__file__).parent
_FLAGS = "-O3", "-fopenmp-simd", "-shared", "-fPIC"


def built(folder: Path = _HERE) -> Path:
    """Return the library of the present sources in this folder, compiling it if need be."""
    sources = sorted(_HERE.glob("*.[ch]"))
    digest = hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()
    library = folder / f"kernels-{platform.machine()}-{digest[:12]}.so"
    if not library.exists():
        _compile([source for source in sources if source.suffix == ".c"], library)
    return library


def _compile(sources: list[Path], library: Path) -> None:
    compiler = shlex.split(os.environ.get("CC") or "cc")
    flags = shlex.split(" ".join(os.environ.get(f"{x}FLAGS", "") for x in ("CPP", "C", "LD")))
    # Several ranks may be here at once, so the library appears whole or not at all.
    with tempfile.TemporaryDirectory(dir=library.parent) as folder:
        draft = Path(folder, library.name)
        try:
            command = [*compiler, *_FLAGS, *flags, *map(str, sources), "-o", str(draft)]
            subprocess.run(command, check=True, capture_output=True, text=True)
        except (OSError, subprocess.CalledProcessError) as error:
            raise RuntimeError(
                f"{getattr(error, 'stderr', error)}\npetsc_mpet cannot compile its kernels with "
                f"{compiler[0]}. Install GCC or Clang, or name one in the variable CC."
            ) from error
        draft.replace(library)
    for outdated in set(library.parent.glob(library.name.rpartition("-")[0] + "-*.so")) - {library}:
        outdated.unlink(missing_ok=True)
