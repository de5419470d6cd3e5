"""Store runs in the current format, for every later release to resume.

Run it once for each new format. The runs of a format that has been released are never written again.
"""

from pathlib import Path

import fracpde as fp
from fracpde.output.report import FORMAT

if __name__ == "__main__":
    here = Path(__file__).parent
    for case in here.glob("*.toml"):
        fp.solve(fp.load_case(case), output=here / f"format{FORMAT}" / case.stem, overwrite=True)
