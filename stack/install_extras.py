"""Install the requirements and extras of a setup.cfg that this script has not installed before."""

import configparser
import fcntl
import subprocess
import sys
from pathlib import Path

config = configparser.ConfigParser()
config.read(sys.argv[1])
lists = [config["options"]["install_requires"], *config["options.extras_require"].values()]
wanted = set(" ".join(lists).split())

record = Path(sys.prefix, "stamps", "requirements")
missing = sorted(wanted - set(record.read_text().split() if record.exists() else ()))
if missing:
    with record.open("a") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        print("petsc_mpet: installing", *missing, file=sys.stderr)
        pip = [sys.executable, "-m", "pip", "install", "--quiet", *missing]
        if subprocess.run(pip, stdout=sys.stderr).returncode:
            sys.exit("petsc_mpet: pip failed; run the same command again to retry")
        print(*missing, sep="\n", file=file)
