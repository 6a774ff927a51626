"""What became of a problem, the targets for many of them, and their tables."""

import collections
import dataclasses
import math

WORK = "attempts", "checks", "dimension", "solves", "factorisations", "doublings", "time_steps"
HEADS = (
    *("Problems", "Left out", "Poles", "Within rtol", "Worst error/rtol", "Refused"),
    *("Wrong pole or crash", "Estimate low", "Estimate high", "Paths", "Seconds"),
)


@dataclasses.dataclass
class Outcome:
    """`verdict` is solved, pole, left out, refused, too slow, false pole, missed pole or crash."""

    kind: str
    seed: int
    rtol: float
    verdict: str
    form: str = "drawn"
    error: float = math.nan
    #: The largest relative error of a regulator's gain, cost and response. That of the response is
    #: scaled by rtol / the tolerance of `simulate`.
    gain_error: float = 0.0
    estimate: float = math.nan
    #: How far the oracle moves with the last bits of the data.
    noise: float = 0.0
    path: str = ""
    seconds: float = 0.0
    #: Processor time, with the oracle and the comparison.
    total_seconds: float = 0.0
    message: str = ""
    changed_course: bool = False
    #: Those of the solution's stats that count work.
    work: dict = dataclasses.field(default_factory=dict)

    @property
    def worst_error(self):
        return max(self.error, self.gain_error)

    @property
    def underestimated(self):
        return self.error > 10 * (self.estimate + self.noise) + 1e-13

    @property
    def overestimated(self):
        return self.estimate > 1000 * max(self.error, 1e-14)

    @property
    def failed(self):
        if self.verdict == "solved":
            return not self.worst_error <= self.rtol or self.underestimated
        return self.verdict not in ("pole", "left out")

    @property
    def command(self):
        """The line that runs it again."""
        return f'make test-accuracy ARGS="{self.kind} --seed {self.seed} --forms {self.form}"'

    def __str__(self):
        gain = f" gain, cost or response {self.gain_error:.1e}," if self.gain_error else ""
        return (
            f"{self.kind}, seed {self.seed}, {self.form}, rtol {self.rtol:g}: {self.verdict}, "
            f"error {self.error:.1e},{gain} estimate {self.estimate:.1e}. {self.message}"
        )


def misses(outcomes):
    """The targets that these outcomes do not meet."""
    count = collections.Counter(o.verdict for o in outcomes)
    judged = len(outcomes) - count["left out"]
    solved = [o for o in outcomes if o.verdict == "solved"]
    within = sum(o.worst_error <= o.rtol for o in solved) + count["pole"]
    refused = count["refused"] + count["too slow"]
    targets = {
        "none above 10·rtol": all(o.worst_error <= 10 * o.rtol for o in solved),
        "99% within rtol": within >= 0.99 * judged,
        "no false or missed pole": not (count["false pole"] or count["missed pole"]),
        "no crash": not count["crash"],
        "under 1% refused": not refused or refused < 0.01 * judged,
        "99% of estimates at least a tenth of the error": _share(solved, "underestimated") <= 0.01,
        "60% of them at most 1000 times the error": _share(solved, "overestimated") <= 0.4,
    }
    return [name for name, met in targets.items() if not met]


def _share(outcomes, name):
    return sum(getattr(o, name) for o in outcomes) / max(len(outcomes), 1)


def row(label, outcomes):
    count = collections.Counter(o.verdict for o in outcomes)
    solved = [o for o in outcomes if o.verdict == "solved"]
    paths = sorted({o.path[0] for o in outcomes if o.path})
    cells = [
        len(outcomes),
        count["left out"],
        count["pole"],
        sum(o.worst_error <= o.rtol for o in solved),
        f"{max((o.worst_error / o.rtol for o in solved), default=0):.2g}",
        count["refused"] + count["too slow"],
        count["false pole"] + count["missed pole"] + count["crash"],
        sum(o.underestimated for o in solved),
        sum(o.overestimated for o in solved),
        "".join(paths),
        f"{sum(o.seconds for o in outcomes):.1f}",
    ]
    return f"| {label} | " + " | ".join(map(str, cells)) + " |"


def table(title, groups):
    """In Markdown, with a row for each label in `groups` that has outcomes."""
    heads = ["| " + " | ".join((title, *HEADS)) + " |", "|---" * (len(HEADS) + 1) + "|"]
    return "\n".join(heads + [row(label, group) for label, group in groups.items() if group])
