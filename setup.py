"""Compile the kernels into the wheel. All else is in setup.cfg."""

from pathlib import Path
from runpy import run_path

from setuptools import Distribution, setup
from setuptools.command.build_py import build_py

KERNELS = Path("petsc_mpet", "_kernels")


class BuildWithKernels(build_py):
    def run(self) -> None:
        super().run()
        building = run_path(str(KERNELS / "building.py"))
        building["build_for_installation"](Path(self.build_lib, KERNELS))


class ForThisPlatform(Distribution):
    def has_ext_modules(self) -> bool:
        return True


setup(cmdclass={"build_py": BuildWithKernels}, distclass=ForThisPlatform)
