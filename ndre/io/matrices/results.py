"""Tell ndre's own results from the inputs that they lie among."""

import dataclasses

from ndre.io.matrices.variable import Variable

# The numbers that every export has had. A user's own start has the first two at most.
_SIGNATURE = "Z1", "Z2", "t", "rank", "error_estimate"
# All that `export` and `ndre solve` write.
_EXPORTED = *_SIGNATURE, "errors", "status", "message", "method", "gain", "closed_loop"


def with_results_marked(variables: list[Variable]) -> list[Variable]:
    """One file's variables. A result may have been loaded, and saved with others or in a struct."""
    names = {variable.name for variable in variables}
    prefixes = [name.removesuffix("Z1") for name in names if name and name.endswith("Z1")]
    whole = [prefix for prefix in prefixes if all(prefix + key in names for key in _SIGNATURE)]
    ours = {prefix + key for prefix in whole for key in _EXPORTED}
    return [dataclasses.replace(v, in_result=True) if v.name in ours else v for v in variables]
