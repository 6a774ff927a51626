"""The names that `--method` takes, and a method in a few words."""

import ast

from ndre.io.expressions import build_method, suggestion
from ndre.methods.base import Method

#: Each name's method, in which `step` stands for the value of `--step`.
NAMED = {
    "default": "Auto()",
    "dense": "Dense(Doubling())",
    "direct": "Dense(DavisonMaki())",
    "eba-exp": 'Projection(ExtendedKrylov(), Doubling(), stop="residual")',
    "ba-exp": 'Projection(BlockKrylov(), Doubling(), stop="residual")',
}
NAMED_WITH_STEP = {
    "eba-bdf1": 'Projection(ExtendedKrylov(), BDF(1, step), stop="residual")',
    "bdf1-newton-ba": "BDFNewton(1, step, BlockKrylov())",
}
NAMES = [*NAMED, *NAMED_WITH_STEP]
# The step of the paper's experiments.
_STEP = 0.01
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
# The arguments that change the error, and that rtol does not govern.
_TELLING = "order", "step"


def method_from(text: str, step: float | None) -> Method:
    """The method that a name or an expression stands for."""
    if text in NAMED_WITH_STEP:
        return build_method(NAMED_WITH_STEP[text], {"step": _STEP if step is None else step})
    if text not in NAMED and "(" not in text:
        raise ValueError(f"unknown --method {text!r}; {suggestion(text, NAMES)}")
    if step is not None:
        raise ValueError(f"--step does not apply to the method {text}")
    return build_method(NAMED.get(text, text))


def in_words(text: str) -> str:
    """Such as "projection, rational Krylov, doubling". Its parts need not be registered."""
    try:
        calls = [node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Call)]
    except SyntaxError:
        return text
    words = []
    for call in calls:
        words.append(_WORDS.get(name := ast.unparse(call.func), name))
        words += [f"{k.arg} {ast.unparse(k.value)}" for k in call.keywords if k.arg in _TELLING]
    return ", ".join(words) or text
