"""Resolve the library from wheels alone, for each platform that SciPy has wheels for."""

import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PLATFORMS = {
    "Windows": ["win_amd64"],
    "Linux on ARM": ["manylinux_2_28_aarch64", "manylinux_2_27_aarch64", "manylinux2014_aarch64"],
    "macOS on ARM": ["macosx_14_0_arm64"],
    "macOS on Intel": ["macosx_14_0_x86_64"],
}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="ndre-platforms-") as folder:
        build = sys.executable, "-m", "build", "--no-isolation", "--wheel", "--outdir", folder, ROOT
        subprocess.run(build, check=True, stdout=subprocess.DEVNULL)
        (wheel,) = Path(folder).glob("*.whl")
        pip = sys.executable, "-m", "pip", "install", "-q", "--dry-run", "--only-binary", ":all:"
        for name, tags in PLATFORMS.items():
            platform = [word for tag in tags for word in ("--platform", tag)]
            subprocess.run([*pip, *platform, "--target", folder, wheel], check=True)
            print(f"{name}: resolved", flush=True)
