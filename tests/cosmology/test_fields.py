import json
import pickle

import pytest

import bispec_plugins as bp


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
