"""Kinds that put a question to a front end, and are judged by all that it returns."""

import dataclasses
import time
import traceback
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import ndre
from cases import kind, varying_kind
from judging import REFUSALS, TooSlow, time_limit

#: The names of those kinds.
QUESTIONS = set()


def question(make):
    """Register a function from a random generator to a Question."""
    QUESTIONS.add(make.__name__)
    return kind(make)


def varying_question(make):
    QUESTIONS.add(make.__name__)
    return varying_kind(make)


class Question(NamedTuple):
    """`ask` takes rtol, and `answer` a function that changes the last bits of a matrix, or not.

    Both give a dict of results by the method's name, each a list with an entry for each time.
    """

    ask: Callable
    answer: Callable


def judged_question(outcome, question, limit=None):
    """The outcome, whose `gain_error` is the worst error on the scales that the manual promises."""
    rng, rtol = np.random.default_rng(outcome.seed), outcome.rtol
    right = question.answer(lambda Z: Z)
    other = question.answer(lambda Z: Z * (1 + 4e-16 * rng.choice([-1, 1], Z.shape)))
    outcome = dataclasses.replace(outcome, noise=max(_errors(other, right, rtol).values()))
    if not outcome.noise <= rtol / 10:
        return dataclasses.replace(outcome, verdict="left out")
    started = time.perf_counter()
    try:
        with time_limit(limit), warnings.catch_warnings(action="error"):
            errors = _errors(question.ask(rtol), right, rtol)
        outcome.error, outcome.gain_error = 0.0, max(errors.values())
        outcome.message = f"The worst is {max(errors, key=errors.get)}."
    except TooSlow:
        outcome.verdict = "too slow"
    except (*REFUSALS, ndre.AccuracyWarning) as refusal:
        outcome.verdict = "false pole" if isinstance(refusal, ndre.BlowUpError) else "refused"
        outcome.message = str(refusal)
    except Exception:
        outcome.verdict, outcome.message = "crash", traceback.format_exc()
    return dataclasses.replace(outcome, seconds=time.perf_counter() - started)


def _errors(found, right, rtol):
    errors = {}
    for name, values in right.items():
        gaps = np.array([np.linalg.norm(np.subtract(*pair)) for pair in zip(found[name], values)])
        sizes = np.array([np.linalg.norm(value) for value in values])
        if name == "feedforward":
            sizes = np.maximum(sizes, 1e-3 * np.maximum.accumulate(sizes[::-1])[::-1])
        if name == "simulate":  # it has a tolerance of its own
            sizes = np.maximum(sizes, 1e-3 * sizes.max()) * np.clip(100 * rtol, 1e-8, 1e-2) / rtol
        errors[name] = float(np.nan_to_num(gaps / sizes, nan=np.inf).max())
    return errors
