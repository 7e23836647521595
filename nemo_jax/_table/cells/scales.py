"""Words whose order is common knowledge."""

import re
from collections.abc import Sequence
from typing import Any

from natsort import natsorted

from nemo_jax._table.cells.text import fold

_NEGATIVE = {"0", "-1", "no", "n", "false", "f", "negative", "neg", "absent", "off", "failure"}
_NEGATIVE |= {"fail", "inactive", "none", "nein", "non", "nee"}
_POSITIVE = {"1", "yes", "y", "true", "t", "positive", "pos", "present", "on", "success"}
_POSITIVE |= {"pass", "active", "any", "ja", "oui", "si", "sí"}

SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average", "median"}
_NO_ANSWER = re.compile(
    r"\b(?:refus(?:ed|al)|declined|(?:do(?:n['’`´]?t| not)|does(?:n['’]?t| not)) (?:know|apply)|dk"
    r"|(?:not |in)applicable|not (?:answered|asked|ascertained|stated|reported|in universe)"
    r"|no (?:answer|response)|non-?response|prefer not|can(?:['’]?t|not) (?:say|choose))\b"
    r"|^\W*(?:[0-9]+\W+)?(?:(?:system )?missing(?: data| value)?|unknown|skip(?:ped)?|n/?a)\W*$"
)

# Steps from lowest to highest. A slash separates words that cannot be ranked against each other.
_SCALES = (
    "none/absent/no/normal, minimal/trace/slight, mild, moderate, moderately severe/marked, "
    "severe, very severe/extreme/critical/profound",
    "none, very low, low, medium/moderate/middle/mid/intermediate/normal/average, high, very high",
    "none, very small, small, medium/moderate, large, very large",
    "strongly disagree, disagree, somewhat disagree/slightly disagree, "
    "neutral/neither/undecided/neither agree nor disagree, somewhat agree/slightly agree, agree, "
    "strongly agree",
    "very dissatisfied, dissatisfied, somewhat dissatisfied, "
    "neutral/neither satisfied nor dissatisfied, somewhat satisfied, satisfied, very satisfied",
    "very unlikely, unlikely, neutral, likely, very likely",
    "never, almost never, rarely/seldom, occasionally, sometimes, often/frequently, "
    "very often/usually, almost always, always",
    "very poor/very bad, poor/bad, fair/average, good, very good, excellent",
    "not at all, a little/slightly/a little bit, somewhat/moderately, quite a bit, "
    "very much/very/a lot, extremely",
    "not at all, several days, more than half the days, nearly every day",
    "much worse, worse, same/unchanged/no change, better/improved, much better/much improved",
    "no, maybe, yes",
    "i, ii, iii, iv, v, vi",
)
_RANKS = [
    {word: rank for rank, step in enumerate(scale.split(", ")) for word in step.split("/")}
    for scale in _SCALES
]


def word(label: Any) -> str:
    """A response label without regard to case, spacing or a final full stop."""
    return " ".join(fold(label).replace("_", " ").rstrip(".").split())


def truth(label: Any) -> int | None:
    """1 for a way of saying yes, 0 for a way of saying no, otherwise None."""
    key = word(label)
    return 1 if key in _POSITIVE else 0 if key in _NEGATIVE else None


def is_no_answer(label: Any) -> bool:
    """Whether a label is a survey's way of saying that there is no answer."""
    return bool(_NO_ANSWER.search(word(label)))


def usual_ranks(labels: Sequence[Any]) -> list[int]:
    """The order of categories that nobody declared: a well-known scale's, or the natural one."""
    place = {label: rank for rank, label in enumerate(natsorted(sorted(labels)))}
    return scale_ranks(labels) or [place[label] for label in labels]


def scale_ranks(labels: Sequence[Any]) -> list[int] | None:
    """Each label's rank on a well-known scale that tells them all apart, if there is one."""
    words = [word(label) for label in labels]
    for ranks in _RANKS:
        if ranks.keys() >= set(words) and len({ranks[w] for w in words}) == len(set(words)):
            return [ranks[w] for w in words]
    return None
