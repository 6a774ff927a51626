"""Print each speed target's ratio as a Markdown table. Exits with 1 if one is missed."""

import argparse
import functools
from collections.abc import Callable, Iterator
from pathlib import Path

import control
import dense
import final_check
import light
import plants
import report
import sparse
import transport
import varying
from harness import Race, Ratio, Verdict

Case = Callable[..., Iterator[Ratio | Race]]

#: Each case, and the public model that it needs.
CASES: list[tuple[Case, str | None]] = [
    (transport.small, None),
    (transport.medium, None),
    (transport.large, None),
    (dense.plants, None),
    (dense.station, "iss.mat"),
    (dense.full_rank, None),
    (sparse.rail, "rail_5177.mat"),
    (sparse.plane, None),
    (sparse.complex_plane, None),
    (sparse.cube, None),
    (plants.gains, None),
    (plants.stiff, None),
    (plants.responses, None),
    (plants.rail_response, "rail_5177.mat"),
    (varying.rail_small, "rail_371.mat"),
    (varying.rail_large, "rail_5177.mat"),
    (varying.slabs, None),
    (control.tracking, "rail_5177.mat"),
    (control.gamma, "rail_5177.mat"),
    (control.flow, None),
    (light.light, None),
    (light.columns, None),
    (final_check.final_check, "rail_5177.mat"),
]


def main() -> int:
    names = [case.__name__ for case, _ in CASES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=", ".join(names))
    parser.add_argument("--rail", type=Path, help="rail_5177.mat, with the other models beside it")
    parser.add_argument("--save", action="store_true", help="rewrite the tables and the plot")
    args = parser.parse_args()
    cases: dict[str, Case] = {}
    for case, model in CASES:
        if model is None:
            cases[case.__name__] = case
        elif args.rail:
            path = args.rail if model == "rail_5177.mat" else args.rail.with_name(model)
            cases |= {case.__name__: functools.partial(case, path)} if path.exists() else {}
    if unknown := set(args.cases) - set(cases):
        parser.error(f"cases {sorted(unknown)} are unknown, or their models are not beside --rail")
    if args.save and (args.cases or len(cases) < len(CASES)):
        parser.error("--save needs every case, and so every model")
    print(report.TARGETS)
    ratios, races = [], []
    for name in args.cases or cases:
        for row in cases[name]():
            if isinstance(row, Race):
                races.append(row)
            else:
                ratios.append(row)
                print(row, flush=True)
    if left_out := [name for name in names if name not in cases]:
        print(f"\nNot run: {', '.join(left_out)}. Give their models: make bench RAIL=rail_5177.mat")
    if args.save:
        report.save(ratios, races)
    return int(any(ratio.verdict is Verdict.MISSED for ratio in ratios))


if __name__ == "__main__":
    raise SystemExit(main())
