"""The names that `--method` takes, and a method in a few words."""

import ast

from ndre.io.expressions import build_method, suggestion
from ndre.methods.base import Method

#: The method that each name stands for.
NAMED = {
    "default": "Auto()",
    "dense": "Dense(Doubling())",
    "direct": "Dense(DavisonMaki())",
    "eba-exp": 'Projection(ExtendedKrylov(), Doubling(), stop="residual")',
    "ba-exp": 'Projection(BlockKrylov(), Doubling(), stop="residual")',
}
#: Named methods with a fixed time step. `step` stands for the value of `--step`.
NAMED_WITH_STEP = {
    "eba-bdf1": 'Projection(ExtendedKrylov(), BDF(1, step), stop="residual")',
    "bdf1-newton-ba": "BDFNewton(1, step, BlockKrylov())",
}
NAMES = [*NAMED, *NAMED_WITH_STEP]
# Time step without --step, which is the one in the paper's experiments.
_DEFAULT_STEP = 0.01
_WORDS = {
    "Dense": "dense",
    "Projection": "projection",
    "BDFNewton": "BDF-Newton",
    "RationalKrylov": "rational Krylov",
    "ExtendedKrylov": "extended Krylov",
    "BlockKrylov": "block Krylov",
    "RationalOrBlockKrylov": "rational and block Krylov",
    "Doubling": "doubling",
    "DavisonMaki": "Davison-Maki",
}
# The arguments that a summary shows, since they affect the error and rtol does not govern them.
_SHOWN_ARGUMENTS = "order", "step"


def method_from(text: str, step: float | None) -> Method:
    """The method that a name or an expression stands for."""
    if text in NAMED_WITH_STEP:
        return build_method(
            NAMED_WITH_STEP[text], {"step": _DEFAULT_STEP if step is None else step}
        )
    if text not in NAMED and "(" not in text:
        raise ValueError(f"unknown --method {text!r}; {suggestion(text, NAMES)}")
    if step is not None:
        raise ValueError(f"--step does not apply to the method {text}")
    return build_method(NAMED.get(text, text))


def in_words(text: str) -> str:
    """A method's text in a few words, such as "projection, rational Krylov, doubling".

    The classes that it names need not be registered.
    """
    try:
        calls = [node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Call)]
    except SyntaxError:
        return text
    words = []
    for call in calls:
        name = ast.unparse(call.func)
        words.append(_WORDS.get(name, name))
        words += [
            f"{k.arg} {ast.unparse(k.value)}" for k in call.keywords if k.arg in _SHOWN_ARGUMENTS
        ]
    return ", ".join(words) or text
