"""What each kind of policy is made of.

A new kind is a member of `Kind` and a row of `KINDS`. If it proposes in a new way, it also brings
a field of `Policy`, a module that is a `Proposer`, and a branch of `propose`. The engines, the
policy file and the exports follow from these.
"""

from typing import NamedTuple

from pisrl_torch.core.arrays import Array
from pisrl_torch.core.compiling import inlined_kernel
from pisrl_torch.policy.definition import Kind, Policy
from pisrl_torch.policy.kinds import deep_network, nearest_case, small_network
from pisrl_torch.policy.kinds.forms import Packed, Proposer


class Traits(NamedTuple):
    proposer: Proposer | None
    guarded: bool  # it has cases, and acts only within their reach
    corrects: bool  # its output is added to the teacher's action, and its trust is graded

    @property
    def always_trusted(self) -> bool:
        return self.proposer is not None and not self.guarded


KINDS = {
    Kind.TEACHER: Traits(None, guarded=False, corrects=False),
    Kind.CASES: Traits(nearest_case, guarded=True, corrects=False),
    Kind.NETWORK: Traits(small_network, guarded=False, corrects=False),
    Kind.CORRECTION: Traits(small_network, guarded=True, corrects=True),
    Kind.DEEP_CORRECTION: Traits(deep_network, guarded=True, corrects=True),
    Kind.RETUNED: Traits(None, guarded=False, corrects=False),  # see `engines.retuning`
}
PROPOSERS = tuple(dict.fromkeys(it.proposer for it in KINDS.values() if it.proposer is not None))

CASES, DEEP_CORRECTION = int(Kind.CASES), int(Kind.DEEP_CORRECTION)


@inlined_kernel
def propose(
    kind: int,
    weights: Packed,
    state: Array,
    teacher_action: Array,
    case_state: Array,
    case_action: Array,
    output: Array,
) -> None:
    """Compiled code cannot look a function up in a table."""
    if kind == CASES:
        nearest_case.propose(weights, state, case_state, case_action, output)
    elif kind == DEEP_CORRECTION:
        deep_network.propose(weights, state, teacher_action, output)
    else:
        small_network.propose(weights, state, output)


def always_needs_teacher(policy: Policy) -> bool:
    """Otherwise the teacher's action matters only where the trust is below 1."""
    traits = KINDS[policy.kind]
    return traits.proposer is None or traits.corrects or bool(policy.bounds or policy.watch)
