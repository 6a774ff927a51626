"""Print each speed target's ratio as a Markdown table. Exits with 1 if one is missed."""

import argparse
import functools
from collections.abc import Callable, Iterator
from pathlib import Path

import light
import sparse
import transport
import varying
from harness import Ratio


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cases",
        nargs="*",
        help="medium, large, small, convection, slabs, light, plant, rail, rail_small, rail_large",
    )
    parser.add_argument("--rail", type=Path, help="the path of rail_5177.mat")
    args = parser.parse_args()
    cases: dict[str, Callable[[], Iterator[Ratio]]] = {
        case.__name__: case
        for case in (
            transport.medium,
            transport.large,
            transport.small,
            sparse.convection,
            varying.slabs,
            light.light,
            varying.plant,
        )
    }
    if args.rail:
        cases["rail"] = functools.partial(sparse.rail, args.rail)
        cases["rail_large"] = functools.partial(varying.rail_large, args.rail)
        if (small := args.rail.with_name("rail_371.mat")).exists():
            cases["rail_small"] = functools.partial(varying.rail_small, small)
    if unknown := set(args.cases) - set(cases):
        parser.error(f"unknown cases {sorted(unknown)}; the rails need --rail")
    print("| Case | Measured | Target | Verdict | Detail |\n|---|---|---|---|---|")
    met = True
    for name in args.cases or cases:
        for ratio in cases[name]():
            print(ratio, flush=True)
            met &= ratio.met
    if not args.rail:
        print("\nThe rail model was not run; give its path: make bench RAIL=rail_5177.mat")
    return 0 if met else 1


if __name__ == "__main__":
    raise SystemExit(main())
