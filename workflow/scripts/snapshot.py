"""Copy the pictures and tables into the folder that is committed."""

import sys
from pathlib import Path

from ndre.io.atomic import replacing

_KEPT = (".png", ".md", ".csv")


def main() -> None:
    folder, *paths = map(Path, sys.argv[1:])
    folder.mkdir(parents=True, exist_ok=True)
    for path in paths:
        if path.suffix in _KEPT:
            with replacing(folder / path.name) as file:
                file.write(path.read_bytes())


if __name__ == "__main__":
    main()
