"""The library needs nothing that only Unix has, and none of the workflow's packages."""

import subprocess
import sys

PROGRAM = """
import os, pathlib, sys
import h5py, psutil, scipy.io, scipy.sparse.linalg, threadpoolctl  # these have code for Windows

sys.modules.update(dict.fromkeys(["resource", "fcntl", "pwd", "grp", "termios", "yaml", "pandas"]))
for name in ("fork", "getuid", "sched_getaffinity", "fchmod", "O_DIRECTORY", "O_NOFOLLOW"):
    if hasattr(os, name):
        delattr(os, name)
read_text = pathlib.Path.read_text

def no_proc(path, *args, **options):
    if path.parts[1:2] in (("proc",), ("sys",)):
        raise FileNotFoundError(path)
    return read_text(path, *args, **options)

pathlib.Path.read_text = no_proc

import ndre
from ndre.cli.main import main
from ndre.io.provenance import peak_bytes

ndre.save("p.h5", ndre.problems.transport(80, 0.5, 0.5))
assert main("solve p.h5 --t-final 1 -o r.h5".split()) == main("show r.h5".split()) == 0
assert ndre.load_solution("r.h5").converged and peak_bytes() > 1e7
"""


def test_solving_saving_and_showing_without_unix(tmp_path):
    done = subprocess.run([sys.executable, "-c", PROGRAM], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
