"""Install packages from conda-forge on a machine that has no conda.

usage: install_with_rattler.py install PREFIX PACKAGE...
       install_with_rattler.py search PACKAGE

The variable CONDA_CHANNEL_ALIAS may name a mirror, as it does for conda.
"""

import asyncio
import os
import sys
from pathlib import Path

import rattler


async def solve(packages: list[str]) -> list[rattler.RepoDataRecord]:
    mirror = os.environ.get("CONDA_CHANNEL_ALIAS")
    channel = f"{mirror.rstrip('/')}/conda-forge" if mirror else "conda-forge"
    machine = rattler.VirtualPackage.detect()
    return await rattler.solve([channel], packages, virtual_packages=machine)


async def install(prefix: str, packages: list[str]) -> None:
    await rattler.install(await solve(packages), Path(prefix), show_progress=False)


if __name__ == "__main__":
    command, *arguments = sys.argv[1:]
    asyncio.run(install(arguments[0], arguments[1:]) if command == "install" else solve(arguments))
