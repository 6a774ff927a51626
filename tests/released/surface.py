"""Describe what a program can use of ndre. Run it on a release to record that release.

usage: python tests/released/surface.py > tests/released/COMMIT.json
"""

import argparse
import dataclasses
import importlib
import inspect
import json

import ndre

PACKAGES = "ndre", "ndre.problems", "ndre.bounds"
BASES = (
    "ndre.methods.base.Method",
    "ndre.krylov.basis.Space",
    "ndre.integrators.base.Integrator",
    "ndre.linalg.operators.Operator",
)


def resolve(dotted):
    module, _, name = dotted.rpartition(".")
    return getattr(importlib.import_module(module), name)


def arguments(function):
    """Each argument as `name`, `name=default` or `*name=default` if it is keyword-only."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # a cached property, or a built-in
        return []
    return [
        "*" * (p.kind is p.KEYWORD_ONLY)
        + p.name
        + ("" if p.default is p.empty else "=" + ("…" if callable(p.default) else repr(p.default)))
        for p in parameters
    ]


def describe(value):
    if not callable(value):
        return {}
    found = {"module": value.__module__, "arguments": arguments(value)}
    if inspect.isclass(value):
        names = {name for name in dir(value) if name[0] != "_"} - set(dir(Exception))
        found["members"] = {
            name: arguments(member) if inspect.isroutine(member := getattr(value, name)) else None
            for name in sorted(names)
        }
        found["bases"] = [base.__name__ for base in value.__mro__[1:] if base.__name__ != "ABC"]
    return found


def instances():
    problems = ndre.problems
    transport = problems.transport(3, 0.5, 0.5)
    solution = ndre.solve(
        transport, (0, 1), method=ndre.Projection(ndre.BlockKrylov(), ndre.Doubling())
    )
    yield from (transport, transport.A, transport.Q, solution, problems.cyclic(3))
    yield from (problems.lqr(-1, 1, 1), problems.fluid_queue([[-1, 1], [2, -2]], [-1, 1]))
    yield from (problems.slab(0.5, 1, n=3), ndre.bounds.error_bound(transport, solution))
    yield ndre.BlowUpError("")
    if hasattr(problems, "regulator"):
        control = problems.regulator(-1, 1, Q=1, t_span=(0, 1))
        yield from (control, ndre.Varying([(abs, 1)]), problems.queue_level([[0]], [-1]))
        yield ndre.RationalKrylov().basis(transport.A, transport.Q.left)
        yield solution.trajectory.flow.problem


def flags(command):
    parser = argparse.ArgumentParser()
    importlib.import_module(f"ndre.cli.{command}").add_arguments(parser)
    return {flag: repr(a.default) for a in parser._actions for flag in a.option_strings}


def surface():
    names = [f"{p}.{name}" for p in PACKAGES for name in importlib.import_module(p).__all__]
    fields = {
        name: [field.name for field in dataclasses.fields(value)]
        for name in names
        if dataclasses.is_dataclass(value := resolve(name))
    }
    return {
        "names": {name: describe(resolve(name)) for name in [*names, *BASES]},
        "fields": fields,
        "attributes": {type(x).__name__: [k for k in vars(x) if k[0] != "_"] for x in instances()},
        "flags": {command: flags(command) for command in ("solve", "show", "reproduce")},
    }


if __name__ == "__main__":
    entries = (
        f' "{part}": {{\n'
        + ",\n".join(f'  "{k}": {json.dumps(v, ensure_ascii=False)}' for k, v in found.items())
        + "\n }"
        for part, found in surface().items()
    )
    print("{\n" + ",\n".join(entries) + "\n}")
