"""Text files as editors save them, made fit for PETSc's readers."""

import atexit
import codecs
import shutil
import tempfile
from pathlib import Path

# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def plain(path: Path) -> Path:
    """Return the file, or a copy with Unix line ends, no blank lines and no byte-order mark."""
    content = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and 0 in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    if encoding is not None:
        content = content.decode(encoding, errors="replace").encode()
    lines = filter(None, map(bytes.rstrip, content.splitlines()))
    return file_with(b"".join(line + b"\n" for line in lines), path)


def file_with(content: bytes, path: Path) -> Path:
    """Return this file if it has that content and its extension is in lower case, else a copy."""
    if content == path.read_bytes() and path.suffix == path.suffix.lower():
        return path
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    copy = Path(folder, path.stem + path.suffix.lower())
    copy.write_bytes(content)
    return copy
