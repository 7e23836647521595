"""Files have their own names for things, and migrations between formats."""

import dataclasses
import json
import shutil
from pathlib import Path
from typing import NamedTuple, get_args, get_type_hints

import h5py
import jax
import numpy as np
import pytest

import nemo_jax as nemo
from nemo_jax._chains.draws import Draw
from nemo_jax._chains.storing import file_format
from nemo_jax._chains.storing.file_format import NAMES, Saved
from nemo_jax.gibbs import State

TERMS = Path(__file__).parents[1] / "release" / "files" / "dates_and_terms.nc"
EARLIEST = Path(__file__).parent / "files" / "format1.nc"


def nested(kind):
    """The named tuples in a type, itself included."""
    found, waiting = set(), [kind]
    while waiting:
        own = waiting.pop()
        waiting += get_args(own)
        if hasattr(own, "_fields") and own not in found:
            found.add(own)
            waiting += get_type_hints(own).values()
    return found


@pytest.mark.parametrize(
    "kind", sorted({*NAMES, *nested(State), *nested(Draw)}, key=str), ids=lambda own: own.__name__
)
def test_every_field_has_one_place(kind):
    fields = getattr(kind, "_fields", None) or [own.name for own in dataclasses.fields(kind)]
    arrays = {"states", "chunks"} if kind.__name__ == "Progress" else set()
    assert sorted(NAMES[kind].values()) == sorted(set(fields) - arrays)


def test_a_renamed_field_reads_and_writes_the_old_name(monkeypatch):
    class Renamed(NamedTuple):
        noise_scale: np.ndarray

    monkeypatch.setitem(NAMES, Renamed, {"sigma": "noise_scale"})
    old, new, states = Saved({}, {}), Saved({}, {}), nemo.load(TERMS)._result.states
    old.put("state", states)
    assert old.get("state", Renamed).noise_scale is states.sigma
    new.put("state", old.get("state", Renamed))
    assert list(new.arrays) == ["state.sigma"]


def test_a_migration_supplies_what_older_files_lack(monkeypatch, tmp_path):
    """As if `score_variance` were new in the next format."""

    def migration(saved):
        saved.supply_state("new", lambda own: own["amplitude"][:, 1:] * 2)

    names = {"new" if own == "score_variance" else name: own for name, own in NAMES[State].items()}
    monkeypatch.setitem(NAMES, State, names)
    with pytest.raises(nemo.DataError, match=r"lacks 'state.*\.new'"):
        nemo.load(TERMS)
    now = file_format.FORMAT
    monkeypatch.setattr(file_format, "MIGRATIONS", [*file_format.MIGRATIONS, (now, migration)])
    monkeypatch.setattr(file_format, "FORMAT", now + 1)
    fit = nemo.load(TERMS)
    fit.save(tmp_path / "fit.nc")
    monkeypatch.setattr(file_format, "MIGRATIONS", [(now, pytest.fail)])
    for states in (fit._result.states, nemo.load(tmp_path / "fit.nc")._result.states):
        for own in (states, states.imputed[0].model):
            np.testing.assert_array_equal(own.score_variance, own.amplitude[:, 1:] * 2)


def test_a_migration_supplies_a_checkpoints_draws():
    with np.load(EARLIEST.with_name("checkpoint1.npz")) as file:
        saved = Saved({}, dict(file))
    before = set(saved.arrays)
    saved.supply_draws("variance", lambda own: own["sigma"] ** 2)
    [added] = set(saved.arrays) - before
    assert added == "draws.0.shared.0.variance"
    np.testing.assert_array_equal(saved.arrays[added], saved.arrays["draws.0.shared.0.sigma"] ** 2)


def test_blanks_stay_blank_when_saved_again(monkeypatch, tmp_path):
    fit = nemo.load(EARLIEST)
    assert fit._result.states.tuning.nuisance_information is None
    fit.save(tmp_path / "fit.nc")
    monkeypatch.setattr(file_format, "MIGRATIONS", [])
    again = nemo.load(tmp_path / "fit.nc")
    jax.tree.map(np.testing.assert_array_equal, again._result.states, fit._result.states)


@pytest.mark.parametrize("section", ["settings", "frame", "ending", "model"])
def test_an_unknown_key_is_named(tmp_path, section):
    path = shutil.copy(TERMS, tmp_path)
    with h5py.File(path, "r+") as file:
        description = json.loads(file.attrs["description"])
        description[section]["novelty"] = 1
        file.attrs["description"] = json.dumps(description)
    with pytest.raises(nemo.DataError, match=r"\.nc cannot be understood .*'novelty'.* upgrade"):
        nemo.load(path)
