"""A result whose subjects are numbered, for a page that will be passed on."""

import re
from dataclasses import replace
from pathlib import PurePath

import numpy as np

from nemo_jax._posterior.result import Result
from nemo_jax._table import Records, Schema, id_columns, owner_labels
from nemo_jax._table.phrases import quote

NUMBER = "subject no."  # the column that stands for the user's
_QUOTED = re.compile(r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")""")


def numbered(result: Result) -> Result:
    """From 1, in the order of the fit's tables. Visits keep their labels."""
    posterior, schema = result.posterior, result.posterior.spec._schema
    records, numbers = posterior.records, posterior.owners + 1
    labels: np.ndarray = numbers
    id_types: tuple[str, ...] = ()
    if schema.visit is not None:
        triples = zip(
            numbers, records.subjects, owner_labels(records.subjects, schema), strict=True
        )
        labels = np.array([f"{n}{curve.removeprefix(own)}" for n, curve, own in triples], object)
        id_types = "int64", *records.coding.id_types[len(schema.subject_ids) :]
    notes = _notes(records, schema, numbers)
    parts = tuple(
        replace(
            part,
            spec=replace(part.spec, subject=NUMBER),
            records=replace(
                part.records,
                subjects=labels,
                notes=notes,
                coding=replace(part.records.coding, id_types=id_types),
            ),
        )
        for part in posterior.parts
    )
    model = replace(result.model, subject=NUMBER)
    return replace(result, model=model, posterior=replace(posterior, parts=parts))


def _notes(records: Records, schema: Schema, numbers: np.ndarray) -> tuple[str, ...]:
    """Notes have an id as text in quotes, as a file's name, or as a number in a list of ids."""
    columns = id_columns(records, schema, slice(None))
    last = schema.subject_ids[-1]
    spellings = [records.subjects, columns[last]]
    if schema.visit is not None:
        spellings.append(owner_labels(records.subjects, schema))
    number = {quote(x): f"no. {n}" for own in spellings for x, n in zip(own, numbers, strict=True)}
    introduced = rf"subjects? \(?|at all: |the rest: |drop=\[|{re.escape(repr(last))} is "
    digits = r"-?[0-9]+(?:\.[0-9]+)?"
    lists = re.compile(rf"({introduced})({digits}(?:, {digits})*)")

    def text(found: re.Match[str]) -> str:
        stem = PurePath(found[0][1:-1]).name.removesuffix(".gz").rpartition(".")[0]
        of_file = number.get(quote(stem)) or number.get(stem)
        return number.get(found[0]) or (f"the file of {of_file}" if of_file else found[0])

    def listed(found: re.Match[str]) -> str:
        return found[1] + ", ".join(number.get(x, "another") for x in found[2].split(", "))

    return tuple(_QUOTED.sub(text, lists.sub(listed, note)) for note in records.notes)
