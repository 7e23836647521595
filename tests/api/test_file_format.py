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
from nemo_jax import _sampling
from nemo_jax._chains.running.progress import Progress
from nemo_jax._curves.setup import Setup
from nemo_jax._draws.kept import Draw
from nemo_jax._draws.verdict import Iteration, Verdict
from nemo_jax._posterior.result import Ending
from nemo_jax._saving import file_format, migrations
from nemo_jax._saving.file_format import NAMES, Saved
from nemo_jax._spec import Settings
from nemo_jax.gibbs import State
from nemo_jax.gibbs._state import blank

RELEASED = Path(__file__).parents[1] / "release" / "files"
TERMS = RELEASED / "dates_and_terms.nc"
EARLIEST = Path(__file__).parent / "files" / "format1.nc"
OF_A_SWEEP = {"augmented", "pulls", "hidden"}  # which it draws, uses and drops


def nested(kind):
    """The named tuples in a type, itself included."""
    found, waiting = set(), [kind]
    while waiting:
        own = waiting.pop()
        waiting += get_args(own)
        if hasattr(own, "_fields") and own not in found:
            found.add(own)
            waiting += (
                hint for name, hint in get_type_hints(own).items() if name not in OF_A_SWEEP
            )
    return found


KINDS = {Settings, Setup, Verdict, Iteration, Ending, Progress, *nested(State), *nested(Draw)}


def test_every_name_is_a_class():
    assert NAMES.keys() == {kind.__name__ for kind in KINDS}


@pytest.mark.parametrize("kind", sorted(KINDS, key=str), ids=lambda own: own.__name__)
def test_every_field_has_one_place(kind):
    fields = getattr(kind, "_fields", None) or [own.name for own in dataclasses.fields(kind)]
    apart = {"Progress": {"states", "chunks"}, "Position": OF_A_SWEEP, "Info": {"seen"}}.get(
        kind.__name__, set()
    )
    assert sorted(NAMES[kind.__name__].values()) == sorted(set(fields) - apart)


def test_a_renamed_field_reads_and_writes_the_old_name(monkeypatch):
    class Renamed(NamedTuple):
        count: np.ndarray

    monkeypatch.setitem(NAMES, "Renamed", {"sweeps": "count"})
    old, new, states = Saved({}, {}), Saved({}, {}), nemo.load(TERMS)._result.states
    old.put("state", states)
    assert old.get("state", Renamed).count is states.sweeps
    new.put("state", old.get("state", Renamed))
    assert list(new.arrays) == ["state.sweeps"]


def test_a_migration_supplies_what_older_files_lack(monkeypatch, tmp_path):
    """As if `tuned` were new in the next format."""

    def migration(saved):
        saved.arrays["state.new"] = saved.arrays["state.sweeps"] / 2

    names = {"new" if field == "tuned" else name: field for name, field in NAMES["State"].items()}
    monkeypatch.setitem(NAMES, "State", names)
    with pytest.raises(nemo.DataError, match=r"lacks 'state\.new'"):
        nemo.load(TERMS)
    now = file_format.FORMAT
    monkeypatch.setattr(migrations, "MIGRATIONS", [*migrations.MIGRATIONS, (now, migration)])
    monkeypatch.setattr(file_format, "FORMAT", now + 1)
    fit = nemo.load(TERMS)
    fit.save(tmp_path / "fit.nc")
    monkeypatch.setattr(migrations, "MIGRATIONS", [(now, pytest.fail)])
    for states in (fit._result.states, nemo.load(tmp_path / "fit.nc")._result.states):
        np.testing.assert_array_equal(states.tuned, states.sweeps / 2)


@pytest.mark.parametrize(
    "path",
    sorted(path for path in RELEASED.rglob("*.nc") if path.stem != "approximate"),  # It has none.
    ids=lambda path: path.stem,
)
def test_a_released_state_is_its_last_draw_and_keeps_its_tuning(path):
    result = nemo.load(path)._result
    for number, part in enumerate(result.posterior.parts):
        parameters = result.states.position.outcomes[number]
        functions = part.setup.value.spread * parameters.functions[:, : len(part.setup.grid)]
        mean, loadings = (part.draws[name].to_numpy()[:, -1] for name in ("mu", "loadings"))
        np.testing.assert_allclose(functions[..., 0] + part.setup.value.centre, mean, atol=1e-9)
        np.testing.assert_allclose(
            functions[..., 1:] @ functions[..., 1:].mT, loadings @ loadings.mT, atol=1e-9
        )

    [run] = _sampling._runs(
        result.model, *_sampling._settled(result.settings), {0: result.posterior.data}
    )
    wanted = jax.tree.leaves_with_path(blank(run._problem(result.ending)).adaptation)
    saved = dict(jax.tree.leaves_with_path(result.states.adaptation))
    assert wanted
    for place, first in wanted:
        name = jax.tree_util.keystr(place)
        # The releases had neither of these, and their first values are safe.
        if "spent" not in name and "trajectory_scores" not in name:
            assert saved[place].shape[1:] == first.shape, name


def test_a_migrated_state_is_saved_as_it_is(monkeypatch, tmp_path):
    fit = nemo.load(EARLIEST)
    fit.save(tmp_path / "fit.nc")
    monkeypatch.setattr(migrations, "MIGRATIONS", [])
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
