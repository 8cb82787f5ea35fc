"""Run the Python blocks of a Markdown page as one program, with MPETWarning as an error.

usage: run_page.py PAGE
"""

import re
import sys
import warnings
from pathlib import Path

import petsc_mpet

page = Path(sys.argv.pop())
blocks = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)
if not blocks:
    sys.exit(f"{page} has no Python blocks")
warnings.simplefilter("error", petsc_mpet.MPETWarning)
exec(compile("\n".join(blocks), f"<the code in {page.name}>", "exec"))
print("The page has run to its end.")
