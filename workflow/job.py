"""Run one of workflow/scripts on the code as it stands now, whatever is edited meanwhile.

usage: python workflow/job.py SCRIPT [ARGUMENT ...]
"""

import importlib
import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).resolve().parents[1])
    from workflow.lib.planning import sources

    sources.freeze()
    if f"workflow.scripts.{''.join(sys.argv[1:2])}" not in sources.modules():
        sys.exit(__doc__)
    importlib.import_module(f"workflow.scripts.{sys.argv[1]}").main(sys.argv[2:])
