"""Edit the PETSc sources in the working directory to compile against hypre 2.26.

Debian 12's hypre lacks the iterative ILU set-up and two accessor functions that PETSc calls. The
edits remove some options of hypre's ILU and their lines in -ksp_view. BoomerAMG is not affected.
"""

import re
from pathlib import Path

SOURCES = [*Path("src/ksp/pc/impls/hypre").rglob("*hypre.c"), Path("src/mat/impls/hypre/mhypre.c")]
LINES_TO_END_OF_ILU_VIEW = r"(?:.*\n)*?.*ILU iterative setup tolerance .*\n"
EDITS = {
    r".*hypre_ParILUData \*ilu_data.*\n": "",
    r'.*"hypre_Par(?:ILUDataIluType|AMGDataILUIterSetupType)".*\n' + LINES_TO_END_OF_ILU_VIEW: "",
    r".*if \(flg\) PetscCall\w+\(.*(?:ILUSetIterativeSetup|SetILUIterSetup).*\n": "",
    r"hypre_IntArrayDataI\((CF_marker_array\[CFMaxIndex\]), k\)": r"hypre_IntArrayData(\1)[k]",
    r"GetValues2\((hA->ij, 1, ncols, rows), NULL,": r"GetValues(\1,",
}

for source in SOURCES:
    text = source.read_text()
    for pattern, replacement in EDITS.items():
        text = re.sub(
            "(?m)" + ("^" if pattern.startswith(".*") else "") + pattern, replacement, text
        )
    source.write_text(text)
