"""Run one of workflow/scripts on the code as it stands now, whatever is edited meanwhile.

usage: python workflow/job.py [--package FOLDER] [--plugin FILE ...] SCRIPT [ARGUMENT ...]
"""

import gc
import importlib
import sys
from pathlib import Path

if __name__ == "__main__":
    # Most jobs are short, and would spend much of their time searching the imports for garbage.
    gc.disable()
    sys.path[0] = str(Path(__file__).resolve().parents[1])
    from workflow.lib.planning import sources

    words = sys.argv[1:]
    if words[:1] == ["--package"] and words[1:]:
        sources.package_folder = Path(words[1])
        del words[:2]
    sources.freeze()
    while words[:1] == ["--plugin"] and words[1:]:
        sources.add_plugin(Path(words[1]))
        del words[:2]
    if f"workflow.scripts.{''.join(words[:1])}" not in sources.modules():
        sys.exit(__doc__)
    script = importlib.import_module(f"workflow.scripts.{words[0]}")
    gc.freeze()
    gc.enable()
    script.main(words[1:])
