import json
import pickle

import numpy as np
import pytest

import bispec_plugins as bp
from bispec_plugins.cosmology import fields
from bispec_plugins.numerics.triples import allowed


def test_e_alone_has_the_column_that_it_has_beside_t():
    e = bp.Fields("e")
    assert (e, e.held, e.columns, e.mixes) == ("E", "TE", {"E": 1}, ["EEE"])
    assert pickle.loads(pickle.dumps(e)).held == "TE"


@pytest.mark.parametrize("letters", ["T", "E", "TE"])
def test_the_record_is_a_round_trip(letters):
    assert bp.Fields.recorded_in(json.loads(json.dumps(bp.Fields(letters).record))) == letters


@pytest.mark.parametrize("letters", ["", "ET", "TT", "TX", None, 1])
def test_other_letters_are_refused(letters):
    with pytest.raises(bp.InputError, match="fields must be"):
        bp.Fields(letters)


def test_a_field_of_odd_parity_lives_on_odd_sums(monkeypatch):
    monkeypatch.setitem(fields.PARITY, "B", -1)
    triples = np.array([(4, 5, 7), (4, 5, 6), (2, 2, 7)])
    assert bp.Fields.allows(triples, "TTB").tolist() == [False, True, False]
    assert np.array_equal(bp.Fields.allows(triples, "TBB"), allowed(triples))
