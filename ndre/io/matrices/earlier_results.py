"""Tell ndre's own results from the inputs that they lie among."""

import dataclasses

from ndre.io.matrices.variable import Variable

# The variables that every export has had, and that identify one. A user's own initial value has at
# most Z1 and Z2.
_SIGNATURE = "Z1", "Z2", "t", "rank", "error_estimate"
# All that `export` and `ndre solve` write.
_EXPORTED = *_SIGNATURE, "errors", "status", "message", "method", "gain", "closed_loop"


def with_results_marked(variables: list[Variable]) -> list[Variable]:
    """One file's variables, with `in_result` set on those that belong to an exported result.

    A result may have been loaded and saved again, with other variables or in a struct.
    """
    names = {variable.name for variable in variables}
    prefixes = [name.removesuffix("Z1") for name in names if name and name.endswith("Z1")]
    whole = [prefix for prefix in prefixes if all(prefix + key in names for key in _SIGNATURE)]
    ours = {prefix + key for prefix in whole for key in _EXPORTED}
    return [dataclasses.replace(v, in_result=True) if v.name in ours else v for v in variables]
