"""Find the terms of an equation by name among the matrices of users' files."""

import enum
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ndre.errors import UsageWarning
from ndre.io.expressions import suggestion
from ndre.io.matrices.files import contents_of
from ndre.io.matrices.lines import number
from ndre.io.matrices.variable import Variable, not_a_matrix

_SUFFIXES = re.compile(
    r"(\.(mtx|mm|csv|tsv|txt|dat|npy|npz|mat|gz|bz2|xz|xlsx|xlsm|h5|hdf5|hb|rb|r[usz]a))+$",
    re.IGNORECASE,
)
_INITIAL_VALUE_NAME = re.compile(r"x_?0|start|init", re.IGNORECASE)


class _Match(enum.IntEnum):
    """How well a variable's name fits a term's."""

    NONE = 0
    #: As in `A25.mtx` or `model_A.csv`.
    IN_FILE_NAME = 1
    OTHER_CASE = 2
    EXACT = 3


class Catalog:
    """The variables of some files, and the user's own choices among them.

    Parameters
    ----------
    paths : files and folders
    aliases : for each term, the other names that it goes by
    choices : term → a variable's name, a file, FILE:VARIABLE, or a number
    decimal : "." or ",", for text files where it cannot be told
    peek : read the headers only
    shared : the terms whose chosen variables also keep the meaning of their own names
    """

    def __init__(
        self,
        paths: Iterable[Path],
        aliases: Mapping[str, Sequence[str]],
        choices: Mapping[str, str],
        decimal: str | None,
        peek: bool = False,
        shared: Sequence[str] = (),
    ) -> None:
        self.aliases, self.decimal, self.peek, self.shared = aliases, decimal, peek, shared
        contents = [v for path in dict.fromkeys(paths) for v in contents_of(path, decimal, peek)]
        self.variables = [v for v in contents if not (v.skipped or v.in_result)]
        self.skipped = [v for v in contents if v.skipped and not v.in_result]
        self.results = [v for v in contents if v.in_result and not v.skipped]
        self.used: set[Variable] = set()
        self._terms = {_key(name): term for term in aliases for name in (term, *aliases[term])}
        self.chosen: dict[str, Variable] = {}
        for name, source in choices.items():
            if _key(name) not in self._terms:
                raise ValueError(f"--var {name}: no such term; {suggestion(name, aliases)}")
            self.chosen[self._terms[_key(name)]] = self._variable_for(str(source))

    def find(self, term: str) -> Variable | None:
        """The variable that stands for a term, if any does."""
        if term in self.chosen:
            return self.chosen[term]
        taken = [v for name, v in self.chosen.items() if name not in self.shared]
        return self._best_match(term, [v for v in self.variables if v not in taken])

    def required(self, term: str) -> Variable:
        """The variable for a term that has to be there. It may also serve as another term."""
        opened = {v.path for v in self.chosen.values() if v.in_result}
        beside = [v for v in self.results if v.path in opened]
        variable = (
            self.find(term)
            or self._best_match(term, self.variables)
            or self._best_match(term, beside)
        )
        if variable is None:
            raise self.missing(term, term)
        return variable

    def named(self, term: str) -> list[Variable]:
        """The variables that have a term's name, and were not used."""
        unused = (v for v in self.variables if v not in self.used)
        return [v for v in unused if self._match_name(v, term) > _Match.NONE]

    def warn_of_skipped(self, terms: Iterable[str]) -> None:
        """Warn of skipped variables that would have stood for one of the `terms` as matrices."""
        skipped = self.skipped + self._unused_structs()
        for term in (term for term in terms if term not in self.chosen):
            rival = self.find(term)
            for variable in skipped:
                rank = self._rank(variable, term)
                if rank[0] and (rival is None or rank >= self._rank(rival, term)):
                    warnings.warn(
                        f"{variable.name} in {variable.path} is {variable.skipped}, and is "
                        f"skipped; if it is the term {term}, save it as a plain matrix",
                        UsageWarning,
                        stacklevel=2,
                    )

    def warn_of_results(self, named: Sequence[Path]) -> None:
        """Warn of earlier results that may have been meant as X0, but are not used.

        Such a file is among the paths that the user `named`, or has a name like that of an initial
        value.
        """
        for variable in (v for v in self.results if self._match_term(v, "Z1")):
            if variable.path not in named and not _INITIAL_VALUE_NAME.search(variable.path.name):
                continue
            source = variable.source.removesuffix("Z1")
            warnings.warn(
                f"{variable.path} holds an earlier result, which is not used as the start; to go "
                f"on from it, give --var Z1={source}Z1 --var Z2={source}Z2",
                UsageWarning,
                stacklevel=2,
            )

    def unused(self) -> list[str]:
        """What was not loaded, in words."""
        results = dict.fromkeys(v.path for v in self.results)
        opened = {v.path for v in self.used if v.in_result}
        return [
            *(str(v) for v in self.variables + self.skipped if v not in self.used),
            *(f"{path.name} (an earlier result)" for path in results if path not in opened),
        ]

    def term_of(self, name: str) -> str | None:
        """The term that a name or an alias stands for, ignoring case and underscores."""
        return self._terms.get(_key(name))

    def load(self, variable: Variable, width: int | None = None) -> Any:
        self.used.add(variable)
        return variable.load(width)

    def missing(self, what: str, example: str) -> ValueError:
        """The error for a term that no file has."""
        results = dict.fromkeys(f"{v.path.name} (an earlier result)" for v in self.results)
        found = ", ".join([*map(str, self.variables + self.skipped), *results]) or "nothing"
        return ValueError(
            f"no {what} in the input (name it with --var {example}=SOURCE)\nfound: {found}"
        )

    def _unused_structs(self) -> list[Variable]:
        """The structs from which nothing was loaded. One may wrap a term, as in `E.value`."""

        def parents(variables: Iterable[Variable]) -> set[tuple[Path, str]]:
            names = ((v.path, v.name or v.alias or "") for v in variables)
            return {
                (path, name[: dot.start()])
                for path, name in names
                for dot in re.finditer(r"\.", name)
            }

        listed = parents(self.used) | {(v.path, v.name) for v in self.skipped}
        unused = sorted(parents(self.variables + self.skipped) - listed)
        return [not_a_matrix(path, name, "a struct or group") for path, name in unused]

    def _match_term(self, variable: Variable, term: str) -> _Match:
        """How well a variable matches the term's name, or the best of its aliases."""
        return max(self._match_name(variable, name) for name in (term, *self.aliases.get(term, ())))

    def _rank(self, variable: Variable, term: str) -> tuple[_Match, int]:
        """A sort key: higher for a closer name, and then for less nesting in structs."""
        return self._match_term(variable, term), -(variable.name or "").count(".")

    def _best_match(self, term: str, variables: list[Variable]) -> Variable | None:
        """The variable that matches a term best; None if none does. A tie is an error."""
        scores = {v: self._match_term(v, term) for v in variables}
        if any(score and v.readable and not v.second_choice for v, score in scores.items()):
            scores.update({v: _Match.NONE for v in variables if v.second_choice})
        top = max(scores.values(), default=_Match.NONE)
        best = [v for v in variables if scores[v] == top > _Match.NONE]
        if len(best) > 1:
            places = " and ".join(v.source for v in best)
            raise ValueError(f"{term} could be {places}; choose with --var {term}=SOURCE")
        return best[0] if best else None

    def _match_name(self, variable: Variable, name: str) -> _Match:
        """How well the variable's own name, or else its file's name, matches `name`."""
        stem = _SUFFIXES.sub("", variable.path.name)
        own = variable.name or stem
        words = own, own.rpartition(".")[2], variable.name or variable.path.name
        if variable.alias and self.term_of(variable.alias) and not self.term_of(words[1]):
            words = (variable.alias,) * 3
        if name in words or name == variable.alias and not self.term_of(name):
            return _Match.EXACT
        if _key(name) in map(_key, words):
            return _Match.OTHER_CASE
        if variable.name or _key(words[1]) in self._terms:
            return _Match.NONE
        parts = re.split(r"[-_. ]+", stem)
        # A term's name at the end, such as S1 in model_S1, is not the term S with a size.
        for count in (2, 1):
            if (key := _key("".join(parts[-count:]))) in self._terms:
                return _Match.IN_FILE_NAME if key == _key(name) else _Match.NONE
        # Otherwise the file's name may start with a term and a size, as A25 does.
        first = _key(parts[0])
        sized = [key for key in self._terms if re.fullmatch(rf"{key}\d*", first)]
        term = first if first in sized else min(sized, key=len, default="")
        return _Match.IN_FILE_NAME if _key(name) == term else _Match.NONE

    def _variable_for(self, source: str) -> Variable:
        """The variable for the SOURCE of a --var: a number, a name, a file or FILE:VARIABLE."""
        if (value := number(source, True)) is not None and not Path(source).is_file():
            return Variable(Path(source), source, (), lambda width: value)
        named = [v for v in self.variables if source in (v.name, v.alias)]
        if named := named or [v for v in self.results if source == v.name]:
            variables, name = named, source if len(named) > 1 else ""
        else:
            variables, name = self._in_file(source)
        matrices = [v for v in variables if not v.skipped]
        if not name and len(matrices) == 1:
            return matrices[0]
        if name and (variable := self._best_match(name, matrices)):
            return variable
        found = ", ".join(map(str, variables)) or "nothing"
        problem = "names no variable or file" if name else "has several matrices; use FILE:VARIABLE"
        if not matrices or any(v.skipped and self._match_term(v, name) for v in variables if name):
            problem = "is not a plain matrix" if variables else problem
        raise ValueError(f"--var source {source!r} {problem}\nfound: {found}")

    def _in_file(self, source: str) -> tuple[list[Variable], str]:
        """The variables that a source can mean, and the name to look for among them."""
        file, _, name = source.rpartition(":")
        for text, wanted in ((source, ""), (file, name)):
            path = Path(text)
            known = [
                v
                for v in self.variables + self.skipped + self.results
                if v.path.name == text or v.path.resolve() == path.resolve()
            ]
            if known or path.is_file():
                return known or contents_of(path, self.decimal, self.peek), wanted
        return self.variables + self.skipped, source


def _key(name: str) -> str:
    return name.replace("_", "").casefold()
