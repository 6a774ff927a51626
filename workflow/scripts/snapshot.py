"""Copy the pictures, the tables and their overview into the folder that is committed."""

from pathlib import Path

from ndre.io.atomic import replacing
from workflow.lib.reporting.snapshot import HEADING

_KEPT = (".png", ".md", ".csv")


def main(words: list[str]) -> None:
    paths = [path for path in map(Path, words) if path.suffix in _KEPT]
    for path in paths:
        (folder := path.parent / "reference").mkdir(exist_ok=True)
        content = path.read_bytes()
        if path.name == "README.md":
            others = {page.name for page in folder.glob("*.md")} - {own.name for own in paths}
            content = content.rpartition(HEADING.encode())[0] + _ending(sorted(others)).encode()
        with replacing(folder / path.name) as file:
            file.write(content)


def _ending(others: list[str]) -> str:
    """In place of the comparison, which would be with the snapshot that this one replaces."""
    text = (
        "## This is the committed snapshot\n\nA run of your own writes this page as "
        "`figures/README.md`, and lists here the errors and verdicts that differ from these.\n"
    )
    links = ", ".join(f"[{Path(name).stem}]({name})" for name in others)
    return text + f"\nFrom runs of another config: {links}.\n" * bool(others)
