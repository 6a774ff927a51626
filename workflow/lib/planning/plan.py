"""Everything that the config asks for: experiments, and the tables and figures made from them."""

import csv
import dataclasses
import functools
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from workflow.lib.planning import sources
from workflow.lib.planning.code_hash import digest, file_hashes
from workflow.lib.planning.config import ConfigError, checked
from workflow.lib.planning.experiments import Cell, Entry, Experiment, require_known, slug
from workflow.lib.planning.jobs import Job
from workflow.lib.planning.stored import acceptance, file_hash

FIGURES, CLAIMS = "workflow.scripts.figures", "workflow.lib.reporting.claims"
_TAKEN = {"all", "reproduce", "problem", "solve", "snapshot", "reference"}
#: The published values, and the phase function that some of them need.
LITERATURE = tuple(
    f"data/literature/{name}" for name in ("values.csv", "haze_l.txt", "cloud_c1.txt")
)
#: The committed tables and figures.
SNAPSHOT = "figures/reference"
_SHARED_KEYS = ("rtol", "truncation", "time_limit", "timing")


@dataclasses.dataclass(frozen=True)
class Product(Job):
    """A table or figure, made by the first of `roots` from the runs of some experiments.

    `entry` is its own part of the config. Only the given `methods` take part, if any are given.
    `data` are files of the repository that it reads. `accepted` are the results that the user has
    accepted by --touch, if it says so. Its `group` picks its rule.
    The overview `shows` the others, each with its `what_to_see` and by its `place_in_paper`.
    """

    group: str
    name: str
    roots: tuple[str, ...]
    suffixes: tuple[str, ...]
    caption: str
    experiments: list[Experiment]
    entry: Entry = dataclasses.field(default_factory=dict)
    methods: list[str] | None = None
    data: tuple[str, ...] = ()
    accepted: tuple[str, ...] = ()
    shows: tuple["Product", ...] = ()
    what_to_see: str = ""
    place_in_paper: int | None = None

    @property
    def outputs(self) -> list[str]:
        return [f"figures/{self.name}.{suffix}" for suffix in self.suffixes]

    @functools.cached_property
    def cells(self) -> list[Cell]:
        cells = [cell for experiment in self.experiments for cell in experiment.cells]
        if self.methods is None:
            return cells
        return [cell for cell in cells if cell.run and cell.method in self.methods]

    @property
    def runs(self) -> dict[str, str]:
        """The timed runs, each with its fingerprint."""
        return dict(cell.run for cell in self.cells if cell.run)

    @property
    def references(self) -> dict[str, str]:
        return dict(cell.reference for cell in self.cells if cell.reference)

    @property
    def inputs(self) -> list[str]:
        return sorted([*(self.runs | self.references), *(f for p in self.shows for f in p.outputs)])

    @functools.cached_property
    def code(self) -> dict[str, str]:
        return file_hashes(self.roots) | {
            path: file_hash(sources.ROOT / path) for path in self.data
        }

    @functools.cached_property
    def settings(self) -> dict[str, Any]:
        # By repr, since the order of the keys is that of a table's columns.
        shown = [[experiment.entry.get(key) for key in _SHOWN] for experiment in self.experiments]
        return {
            "the caption": self.caption,
            "the runs that it shows": digest(repr(self.cells)),
            "its part of the config": digest(repr([shown, {} if self.shows else self.entry])),
            "the paper's numbers": digest(published()),
            "the list of accepted results": digest(self.accepted),
            "a table or figure that it shows": digest(
                [(p.fingerprint, p.what_to_see, p.place_in_paper) for p in self.shows]
            ),
        }

    def config(self) -> Entry:
        """The part of the config from which a job can plan this product again."""
        if not self.experiments:
            return self.entry
        whole = self.experiments[0].config
        used = {m for e in self.experiments for m in (*e.entry["methods"], *e.references)}
        used |= {m for e in self.experiments for m in e.entry.get("overrides", ())}
        used |= set(self.methods or ())
        return {
            "experiments": {experiment.name: experiment.entry for experiment in self.experiments},
            "methods": {name: entry for name, entry in whole["methods"].items() if name in used},
            **self.entry,
            **{key: whole[key] for key in _SHARED_KEYS},
        }


# What a table shows of its experiments, besides their cells.
_SHOWN = ("parameters", "paper_table", "distances", "monotonicity")
_FOR_OVERVIEW = "what_to_see", "place_in_paper"


@functools.cache
def published() -> list[dict[str, str]]:
    """The cells of the paper's tables."""
    with (sources.ROOT / "data/paper/tables.csv").open(newline="") as file:
        return list(csv.DictReader(file))


class Plan:
    """The experiments by their names, and the products by the names of their rules."""

    def __init__(self, config: Mapping[str, Any], plans: Path | None = None) -> None:
        """`plans` is the folder of the plan files."""
        self.config, self._plans = checked(config), plans
        self.plugins = [Path(name).absolute() for name in self.config.get("plugins") or ()]
        for path in self.plugins:
            try:
                sources.add_plugin(path)
            except (OSError, ValueError) as error:
                raise ConfigError("plugins", str(error)) from None
        self.experiments = {
            name: Experiment(name, self.config)
            for name, entry in self.config["experiments"].items()
            if entry is not None
        }
        folders: dict[str, Experiment] = {}
        for experiment in self.experiments.values():
            for folder in experiment.folders:
                if folders.setdefault(folder, experiment) is not experiment:
                    raise ConfigError(experiment.key, f"another experiment writes to {folder} too")
        self.products: dict[str, Product] = {}
        kinds = self._claims, self._provenance, self._tables, self._literature, self._figures
        for kind in kinds:
            for key, product in kind():
                self._add(key, product)
        if "readme" not in map(str.lower, self.products):  # a user's table keeps that name
            self._add("experiments", self._overview())

    @functools.cached_property
    def jobs(self) -> dict[str, Job]:
        """All problem and run jobs, by the path of their file."""
        return {k: job for e in self.experiments.values() for k, job in e.jobs.items()}

    @property
    def results(self) -> dict[str, Job]:
        """Those, and after them the products, each by its first output."""
        return self.jobs | {product.outputs[0]: product for product in self.products.values()}

    def problem_of(self, path: str) -> str:
        """The problem file of a run."""
        return f"data/problems/{Path(path).parent.name}-n{path.rpartition('-n')[2]}"

    def reference_methods(self) -> set[str]:
        """The methods that serve only to measure errors against."""
        experiments = self.experiments.values()
        timed = {method for experiment in experiments for method in experiment.entry["methods"]}
        return {method for experiment in experiments for method in experiment.references} - timed

    def _add(self, key: str, product: Product) -> None:
        if product.name in _TAKEN or product.name in self.products:
            raise ConfigError(key, f"the name {product.name!r} is taken; choose another")
        self.products[product.name] = product

    def _named(self, names: list[str], key: str) -> list[Experiment]:
        for name in names:
            require_known(name, self.config["experiments"], key)
        return [self.experiments[name] for name in names if name in self.experiments]

    def _tables(self) -> Iterator[tuple[str, Product]]:
        """Experiments that name the same table share it."""
        groups: dict[str, list[Experiment]] = {}
        for name, experiment in self.experiments.items():
            if number := experiment.entry.get("paper_table"):
                known = {row["table"] for row in published()}
                require_known(number, known, f"{experiment.key}.paper_table")
            if (table := experiment.entry.get("table", f"table_{name}")) is not None:
                groups.setdefault(table, []).append(experiment)
        for table, group in groups.items():
            title, roots = (
                group[0].entry.get("title", group[0].name),
                ("workflow.scripts.make_table",),
            )
            parts = _rule_name(table), roots, ("html", "csv", "md", "tex"), title
            yield (
                f"{group[0].key}.table",
                Product("tables", *parts, group, **_words(group[0].entry)),
            )

    def _figures(self) -> Iterator[tuple[str, Product]]:
        scripts = [f"figure_{name}" for name in sources.plug_ins(FIGURES)]
        for name, figure in (self.config.get("figures") or {}).items():
            if figure is None:
                continue
            key = f"figures.{name}"
            require_known(figure["script"], scripts, f"{key}.script")
            for method in figure.get("methods", ()):
                require_known(method, self.config["methods"], f"{key}.methods")
            experiments = self._named(figure["experiments"], f"{key}.experiments")
            running = [m for e in experiments for m in e.entry["methods"] if e.runs(m)]
            if methods := [m for m in running if m in figure.get("methods", running)]:
                own = {key: value for key, value in figure.items() if key not in _FOR_OVERVIEW}
                own |= {"experiments": [experiment.name for experiment in experiments]}
                own["methods"] = list(dict.fromkeys(methods))
                module = f"{FIGURES}.{figure['script'].removeprefix('figure_')}"
                parts = ("workflow.scripts.make_figure", module), ("png", "pdf"), figure["caption"]
                entry = {"figures": {name: own}}
                yield (
                    key,
                    Product(
                        "figures",
                        _rule_name(name),
                        *parts,
                        experiments,
                        entry,
                        methods,
                        **_words(figure),
                    ),
                )

    def _claims(self) -> Iterator[tuple[str, Product]]:
        names = (self.config.get("claims") or {}).get("experiments", [])
        if experiments := self._named(names, "claims.experiments"):
            rules = (f"{CLAIMS}.{name}" for name in sources.plug_ins(CLAIMS))
            parts = ("workflow.scripts.judge_claims", *rules), ("html", "csv", "md")
            caption = "The paper's claims, each with a verdict computed from the run files"
            entry = {"claims": {"experiments": [experiment.name for experiment in experiments]}}
            yield "claims", Product("claims", "claims", *parts, caption, experiments, entry)

    def _literature(self) -> Iterator[tuple[str, Product]]:
        if entry := self.config.get("literature"):
            parts = ("workflow.scripts.compare_literature",), ("html", "csv", "md", "tex")
            own = {"literature": entry, "experiments": {}, "methods": {}}
            own |= {key: self.config[key] for key in _SHARED_KEYS}
            caption = "Our values beside published ones that owe nothing to the paper"
            caption += f", at rtol = {entry['rtol']:g} and with {entry['nodes']} nodes in low rank"
            product = Product("literature", "table_literature", *parts, caption, [], own)
            see = "The last column counts the published digits that we reproduce."
            yield "literature", dataclasses.replace(product, data=LITERATURE, what_to_see=see)

    def _provenance(self) -> Iterator[tuple[str, Product]]:
        if experiments := list(self.experiments.values()):
            parts = ("workflow.scripts.list_provenance",), ("html", "csv", "md")
            caption = "Every run, with its timings and provenance"
            product = Product("provenance", "provenance", *parts, caption, experiments)
            yield "experiments", dataclasses.replace(product, accepted=self._accepted(self.jobs))

    def _overview(self) -> Product:
        shows = tuple(self.products.values())
        committed = (f"{SNAPSHOT}/{product.name}.csv" for product in shows)
        data = tuple(path for path in committed if (sources.ROOT / path).exists())
        parts = ("workflow.scripts.make_overview",), ("md",), "The result, on one page"
        product = Product("overview", "README", *parts, [], self.config, data=data, shows=shows)
        return dataclasses.replace(product, accepted=self._accepted(self.results))

    def _accepted(self, results: dict[str, Job]) -> tuple[str, ...]:
        return tuple(k for k, job in results.items() if acceptance(self._plans, k, job.fingerprint))


def _words(entry: Entry) -> Entry:
    return {key: entry[key] for key in _FOR_OVERVIEW if key in entry}


def _rule_name(name: str) -> str:
    name = re.sub(r"\W", "_", slug(name))
    return name if name.isidentifier() else f"_{name}{digest(name)[:4]}"
