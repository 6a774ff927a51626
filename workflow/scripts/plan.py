"""Everything that the config asks for: runs, and the tables and figures made from them."""

import csv
import dataclasses
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from checked_config import ConfigError, checked
from code_hash import code_hash, digest
from plan_runs import Entry, Runs, require_known, slug
from stored import run_files

_TAKEN = {"all", "reproduce", "problem", "solve", "snapshot", "reference"}
_TABLE = ("html", "csv", "md", "tex")


@dataclasses.dataclass(frozen=True)
class Product:
    """A table or figure. Its first suffix is the form that the report shows."""

    name: str
    script: str
    category: str
    suffixes: tuple[str, ...]
    caption: str
    cells: list[Entry]
    options: Entry = dataclasses.field(default_factory=dict)

    @property
    def outputs(self) -> list[str]:
        return [f"figures/{self.name}.{suffix}" for suffix in self.suffixes]

    @property
    def shown(self) -> str:
        return self.outputs[0]

    @property
    def inputs(self) -> list[str]:
        return sorted(run_files(self.cells))

    def describe(self) -> Entry:
        job = {"stem": f"figures/{self.name}", "caption": self.caption, "cells": self.cells}
        return {**job, **self.options, "code_hash": code_hash([self.script])}


class Plan:
    """`jobs` by the path of their HDF5 file, and `products` by their rule's name."""

    def __init__(self, config: Mapping[str, Any], root: Path) -> None:
        self.config, self.root = checked(config), root
        runs = Runs(self.config)
        self.jobs, self.cells = runs.jobs, runs.cells
        self.products: dict[str, Product] = {}
        for key, product in (*self._summaries(), *self._tables(), *self._figures()):
            if product.name in _TAKEN or product.name in self.products:
                raise ConfigError(key, f"the name {product.name!r} is taken; choose another")
            self.products[product.name] = product

    def _cells(self, names: list[str], key: str) -> list[Entry]:
        for name in names:
            require_known(name, self.config["experiments"], key)
        return [cell for name in names for cell in self.cells.get(name, [])]

    def _paper(self, table: str | None = None) -> list[Entry]:
        with (self.root / "data/paper/tables.csv").open(newline="") as file:
            return [row for row in csv.DictReader(file) if table in (None, row["table"])]

    def _tables(self) -> Iterator[tuple[str, Product]]:
        for name, cells in self.cells.items():
            experiment, key = self.config["experiments"][name], f"experiments.{name}"
            if (table := experiment.get("table", f"table_{name}")) is None:
                continue
            options = {"distances": experiment.get("distances", False), "paper": None}
            if number := experiment.get("paper_table"):
                require_known(number, {row["table"] for row in self._paper()}, f"{key}.paper_table")
                options["paper"] = self._paper(number)
            title = experiment.get("title", name)
            yield (
                f"{key}.table",
                Product(_rule_name(table), "table", "Tables", _TABLE, title, cells, options),
            )

    def _figures(self) -> Iterator[tuple[str, Product]]:
        scripts = [path.stem for path in Path(__file__).parent.glob("figure_*.py")]
        for name, figure in (self.config.get("figures") or {}).items():
            if figure is None:
                continue
            key = f"figures.{name}"
            require_known(figure["script"], scripts, f"{key}.script")
            for method in figure.get("methods", ()):
                require_known(method, self.config["methods"], f"{key}.methods")
            cells = self._cells(figure["experiments"], f"{key}.experiments")
            cells = [
                c for c in cells if c["run"] and c["method"] in figure.get("methods", [c["method"]])
            ]
            if cells:
                parts = figure["script"], "Figures", ("png", "pdf"), figure["caption"], cells
                yield key, Product(_rule_name(name), *parts)

    def _summaries(self) -> Iterator[tuple[str, Product]]:
        forms = ("html", "csv", "md")
        claims = self.config.get("claims") or {"experiments": []}
        if cells := self._cells(claims["experiments"], "claims.experiments"):
            caption = "The paper's claims, each with a verdict computed from the run files"
            yield (
                "claims",
                Product(
                    "claims", "claims", "Claims", forms, caption, cells, {"paper": self._paper()}
                ),
            )
        cells = self._cells(list(self.cells), "experiments")
        caption = "Every run, with its timings and provenance"
        yield (
            "experiments",
            Product("provenance", "provenance_table", "Provenance", forms, caption, cells),
        )


def _rule_name(name: str) -> str:
    name = re.sub(r"\W", "_", slug(name))
    return name if name.isidentifier() else f"_{name}{digest(name)[:4]}"
