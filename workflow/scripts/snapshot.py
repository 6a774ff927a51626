"""Copy the pictures and tables into the folder that is committed."""

from pathlib import Path

from ndre.io.atomic import replacing

_KEPT = (".png", ".md", ".csv")


def main(words: list[str]) -> None:
    for path in map(Path, words):
        if path.suffix in _KEPT:
            (path.parent / "reference").mkdir(exist_ok=True)
            with replacing(path.parent / "reference" / path.name) as file:
                file.write(path.read_bytes())
