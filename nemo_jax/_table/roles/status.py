"""Which value of an event's status is the event."""

import re
from typing import Any

import numpy as np

from nemo_jax._errors import DataError
from nemo_jax._table.cells.columns import key
from nemo_jax._table.cells.far import check_codes
from nemo_jax._table.cells.numbers import numbers
from nemo_jax._table.cells.scales import truth, word
from nemo_jax._table.cells.text import as_text, spread
from nemo_jax._table.coding import Coding, Label
from nemo_jax._table.labels import holds_numbers, labelled
from nemo_jax._table.phrases import Doubt, quote, some
from nemo_jax._table.table import Table

# Under these names, 1 is the event in some studies and its absence in others.
_EITHER_WAY = re.compile(r"(?<![a-z])cens|cnsr|alive|living|surviv(?:ed|or|ing)|complet|\bfree")
# What says that it happened. "Success", "active" and the like may as well say that it did not.
_HAPPENED = re.compile("1|y|yes|t|true|ja|oui|s[ií]")
_EVENTS = re.compile("dead|death|died|deceased|event")  # as the label of the code 1


def read_status(
    table: Table, name: str, event: Any, fitted: Coding | None
) -> tuple[np.ndarray, Any, tuple[Label, ...]]:
    """Per row, the cause's number from 1, or 0 for another end; its label; and all the labels.

    If `event` is a tuple of causes, so is its label. `fitted` is given for new subjects of a fit.
    """
    column = labelled(table, name, holds_numbers(table, name))
    if holds_numbers(table, name):
        check_codes(table, name, numbers(table, name), np.arange(2))
    labels, by_code = column.labels, table.labels.get(key(name), {})
    is_cdisc = key(name) == "cnsr" and all(type(x) is int and x >= 0 for x in labels)
    if event is None and key(name) == "cnsr" and (is_cdisc or "0" in by_code):
        event = 0
    causes = event if isinstance(event, tuple) else (event,)

    def marks_of(cause: Any) -> list[bool]:
        if cause is None:
            return _unstated(name, labels, by_code)
        wanted = {_plain(cause), _plain(by_code.get(as_text(cause), cause))}
        return [_plain(label) in wanted for label in labels]

    marks = np.array(list(map(marks_of, causes)), bool)
    _check_causes(name, labels, causes, marks, are_all_needed=fitted is None)
    known = {_plain(label) for label in fitted.statuses} if fitted and not is_cdisc else set()
    if fitted and known and (new := [label for label in labels if _plain(label) not in known]):
        raise DataError(
            f"Column {name!r} holds {some(new)}, but in the fitted table it held only "
            f"{some(list(fitted.statuses))}. Code both alike."
        )
    others = [label for label, own in zip(labels, marks.T, strict=True) if not own.any()]
    if others[1:] and event is not None and not is_cdisc:
        table.notes.append(
            Doubt(
                f"In {name!r}, {some(others)} all end follow-up. If one is an event that prevents "
                "the others, add it to event=[...] as a competing cause, or risks will be too high."
            )
        )
    found = [labels[own.argmax()] if own.any() else x for x, own in zip(causes, marks, strict=True)]
    status = spread(np.arange(1.0, len(causes) + 1) @ marks, column.codes)
    return status, tuple(found) if found[1:] else found[0], tuple(labels)


def _check_causes(
    name: str, labels: list[Label], causes: tuple, marks: np.ndarray, are_all_needed: bool
) -> None:
    """`marks` has a row for each cause, and a column for each label."""
    if not marks.any():
        raise DataError(
            f"Column {name!r} has no events: it holds {some(labels) or 'nothing'}. Give the value "
            "that is the event as Event(..., event=) (--event-value), or leave endpoint= out."
        )
    if are_all_needed and not marks.any(1).all():
        raise DataError(
            f"The cause {quote(causes[marks.any(1).argmin()])} never occurs in column {name!r}, "
            f"which holds {some(labels)}. Correct it, or take it out of event=."
        )
    if marks.sum(0).max() > 1:
        raise DataError(f"event= names {quote(labels[marks.sum(0).argmax()])} twice. Keep one.")


def _plain(label: Any) -> str:
    """A spelling in which 1, "1.0" and True agree."""
    return {"true": "1", "false": "0"}.get(word(label), word(label)).removesuffix(".0")


def _unstated(name: str, labels: list[Label], by_code: dict[str, str]) -> list[bool]:
    """Which labels are the event, if the column leaves no doubt."""
    answers = [truth(label) for label in labels]
    if not _EITHER_WAY.search(key(name)):
        if by_code.keys() == {"0", "1"} and _EVENTS.fullmatch(word(by_code["1"])):
            return [label == by_code["1"] for label in labels]
        marks = [bool(_HAPPENED.fullmatch(word(label))) for label in labels]
        if answers == marks and not {"-1", "0"} <= set(map(str, labels)):
            return marks
    raise DataError(
        f"Column {name!r} holds {some(labels)}, and it is unclear which is the event. Name it, as "
        "in Event(..., event=VALUE) (--event-value). Other values then end follow-up. For "
        "competing causes, give a list."
    )
