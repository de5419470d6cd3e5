"""Store runs in the current format, for every later release to resume:

    python tests/stored_run/store.py

Run it once for each new format. The runs of a format that has been released are never written again.
"""

import shutil
from pathlib import Path

import fracpde as fp
from fracpde.output.report import FORMAT

if __name__ == "__main__":
    here = Path(__file__).parent
    shutil.rmtree(here / f"format{FORMAT}", ignore_errors=True)
    for key, value in {"step": 0.025, "tolerance": 1e-3}.items():
        case = fp.load_case(here / "case.toml", {f"time.{key}": value})
        fp.solve(case, output=here / f"format{FORMAT}" / key)
