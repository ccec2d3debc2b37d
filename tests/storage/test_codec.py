import json
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytest
import torch

from pisrl_torch.cases import CaseBase
from pisrl_torch.policy import TEACHER, Kind, Policy
from pisrl_torch.storage.codec import decode, encode
from pisrl_torch.storage.registry import stored


@stored
class CodecPair(NamedTuple):
    left: object
    right: object


@stored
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


@pytest.mark.parametrize("value", [{1}, print, torch.ones(1, requires_grad=True)])
def test_what_is_not_stored_is_refused(value):
    with pytest.raises(TypeError, match="cannot hold"):
        encode([value])


def test_decoding_makes_only_stored_classes():
    graph, memory = encode(CodecSlots(1))
    graph["nodes"][-1][1] = "pathlib.Path"
    with pytest.raises(KeyError):
        decode(graph, memory)
