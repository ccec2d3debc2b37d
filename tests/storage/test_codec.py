import json
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from pisrl_torch.core.state import saved_as
from pisrl_torch.errors import PisrlError
from pisrl_torch.policy.cases import CaseBase
from pisrl_torch.policy.definition import TEACHER, Kind, Policy
from pisrl_torch.storage.codec import decode, encode


@saved_as("codec_pair", "left right")
class CodecPair(NamedTuple):
    left: object
    right: object


@saved_as("codec_slots", "content")
@dataclass(frozen=True, slots=True)
class CodecSlots:
    content: object


def again(value):
    graph, memory = encode(value)
    return decode(json.loads(json.dumps(graph)), memory)


def test_plain_values_keep_their_types_and_bits():
    value = [None, True, 2**80, 0.1 + 0.2, -0.0, math.inf, math.nan, "é", (1, [2]), {(1, 2): 3}]
    value += [np.float32(0.1), np.float64(2), np.bool_(True), np.arange(6).reshape(2, 3)]
    value += [Kind.CASES, CodecPair(1, ()), CodecSlots({5: []})]
    assert repr(again(value)) == repr(value)


@pytest.mark.parametrize(
    "tensor",
    [
        torch.arange(12.0).reshape(3, 4).T,
        torch.arange(100, dtype=torch.float64)[37:91:3],
        torch.arange(3).expand(4, 3),
        torch.tensor(True),
        torch.empty(0, 5),
        torch.arange(8.0)[5:5],
        torch.ones(3, dtype=torch.bfloat16),
    ],
)
def test_tensors_keep_their_memory_order(tensor):
    _, twin = again([torch.tensor([True]), tensor])
    assert (twin.dtype, twin.stride()) == (tensor.dtype, tensor.stride())
    assert torch.equal(twin, tensor)
    assert twin.data_ptr() % 64 == tensor.data_ptr() % 64


def test_an_array_of_the_other_byte_order_keeps_its_values():
    assert again(np.arange(3, dtype=">f8")).tolist() == [0, 1, 2]


def test_views_still_share_their_memory():
    whole = torch.zeros(40, 2)
    column, rows, separate = again([whole[:, 1], whole[30:], whole.clone()])
    column += 1
    assert rows.tolist() == [[0, 1]] * 10
    assert not separate.any()


def test_one_object_stays_one_and_cycles_close():
    cases, loop = CaseBase(torch.ones(2), 1), []
    loop.append(loop)
    policy, own, loop, teacher = again([Policy(Kind.CASES, cases), cases, loop, TEACHER])
    assert policy.cases is own
    assert loop[0] is loop
    assert teacher is TEACHER


def test_spare_capacity_is_not_saved():
    assert encode(torch.zeros(10_000)[:10])[1].numel() == 40


@pytest.mark.parametrize("value", [{1}, print, np.array(["a"]), torch.ones(1, requires_grad=True)])
def test_what_is_not_stored_is_refused(value):
    with pytest.raises(PisrlError, match=r"cannot hold the \w+ in codec_pair.right"):
        encode(CodecPair(1, [value]))


def test_decoding_makes_only_stored_classes():
    graph, memory = encode(CodecSlots(1))
    graph["nodes"][-1][1] = "pathlib.Path"
    with pytest.raises(ValueError, match="no class is saved as pathlib"):
        decode(graph, memory)


def thing(*entries, added=None, **attributes):
    """An instance of the newest version of one class."""
    instance = saved_as("codec_thing", *entries, added=added)(type("Thing", (), {}))()
    vars(instance).update(attributes)
    return instance


def test_a_file_outlives_the_names_of_attributes_and_takes_added_entries():
    saved = encode(thing("speed", speed=3))
    thing("speed=_pace", added={"gear": 1})
    assert vars(decode(*saved)) == {"_pace": 3, "gear": 1}


def test_missing_and_unknown_entries_are_named_at_load():
    saved = encode(thing("speed", speed=3))
    thing("pace")
    with pytest.raises(ValueError, match="lacks the entry pace and has the unknown entry speed"):
        decode(*saved)


def test_saving_refuses_a_list_that_does_not_match_the_attributes():
    with pytest.raises(PisrlError, match=r"Thing\.gear would be lost"):
        encode(thing("speed", speed=3, gear=1))
    with pytest.raises(PisrlError, match="lists gear"):
        encode(thing("speed gear", speed=3))


def test_a_name_belongs_to_one_class():
    with pytest.raises(PisrlError, match="taken by CaseBase"):
        saved_as("case_base")(type("Mine", (), {}))


SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=60)
SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.text()
NUMBER_TYPES = st.sampled_from([np.dtype(it) for it in "?bBhHiIlLefdFD"])
ARRAYS = arrays.arrays(NUMBER_TYPES, arrays.array_shapes(min_dims=0, min_side=0, max_side=3))
GRAPHS = st.recursive(
    SCALARS | ARRAYS | NUMBER_TYPES.flatmap(arrays.from_dtype),
    lambda inner: st.one_of(
        st.lists(inner, max_size=3),
        st.lists(inner, max_size=3).map(tuple),
        st.dictionaries(st.integers() | st.text() | st.tuples(st.booleans()), inner, max_size=3),
        st.builds(CodecPair, inner, inner),
        st.builds(CodecSlots, inner),
    ),
    max_leaves=8,
)


@SEEDED
@given(GRAPHS)
def test_any_graph_comes_back_alike_and_what_was_one_object_stays_one(value):
    holder = [value]
    holder.append(ring := (holder,))
    ring_again, holder_again = again([ring, holder])
    with np.printoptions(floatmode="unique"):
        assert repr(holder_again[0]) == repr(value)
    assert ring_again[0] is holder_again and holder_again[1] is ring_again


@SEEDED
@given(st.data(), st.sampled_from([torch.uint8, torch.float16, torch.int64, torch.complex64]))
def test_any_views_of_a_tensor_keep_their_values_and_what_they_share(data, dtype):
    def view():
        cuts = (slice(*data.draw(st.tuples(*[st.integers(0, 9)] * 2, st.integers(1, 3)))),)
        return whole.permute(data.draw(st.permutations(range(2))))[cuts]

    whole = (torch.arange(72).reshape(8, 9) * (1 + 1j if dtype.is_complex else 1)).to(dtype)
    views = [view(), view()]
    *twins, conjugate = again([*views, whole.conj()])
    assert torch.equal(conjugate, whole.conj())
    for _ in range(2):
        for one, twin in zip(views, twins, strict=True):
            assert torch.equal(one, twin) and one.stride() == twin.stride()
        views[0].add_(1), twins[0].add_(1)


@pytest.mark.parametrize(
    "value", [np.ma.masked_equal([1, 2], 2), torch.eye(2).to_sparse(), np.zeros(1, np.longdouble)]
)
def test_an_array_that_would_not_come_back_alike_is_refused(value):
    with pytest.raises(PisrlError, match="cannot hold"):
        encode([value])
