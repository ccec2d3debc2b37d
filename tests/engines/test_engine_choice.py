"""Which engine a job gets, compile=true, and what the torch engine refuses."""

import math
import subprocess
import sys

import pytest
import torch

from pisrl_torch.config.training import Config
from pisrl_torch.engines import torch_compile
from pisrl_torch.engines.choice import make_engine
from pisrl_torch.errors import PisrlError
from pisrl_torch.paper.domains import BUILT_IN
from pisrl_torch.plants.base import BatchedEnv, Domain, Spec, Transition
from pisrl_torch.policy.cases import CaseBase
from pisrl_torch.policy.definition import TEACHER, Kind, Policy
from pisrl_torch.policy.plan import Plan, Request
from tests.engines.engine_kit import assert_same, engine, every_plan, short


class Counting(Domain, BatchedEnv):
    """Writes over its own tensors and those it is given. Run i is cut short at step i + 1."""

    name, spec = "counting", Spec(1, (-1.0,), (1.0,), 4)

    def __init__(self, **replaced):
        self.replaced = replaced

    def make_env(self, device):
        return self

    def reset(self, runs, seeds):
        self.last, self.count = torch.tensor(runs), torch.zeros(len(runs), 1)
        return self.count

    def teach(self, observation):
        return self.replaced.get("teacher_action", observation.div_(2))

    def step(self, action, alive):
        action.zero_()
        self.count += 1
        cut = self.count[:, 0] > self.last
        result = Transition(self.count, self.count[:, 0], ~alive, ~alive, cut)
        return result._replace(**{k: v for k, v in self.replaced.items() if k != "teacher_action"})


def teach(domain, search="auto"):
    return engine(domain, search).play([Request(run, 0, Plan(TEACHER)) for run in (1, 9)])


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({}, "fused engine"),
        ({"engine": "fused", "search": "ivf"}, "fused engine on cpu, search=tree"),
        ({"engine": "torch"}, "torch engine on cpu, search=tree (exact)"),
        ({"search": "flat"}, "torch engine on cpu, search=flat (FAISS, exact)"),
        ({"search": "ivf"}, "approximate"),
    ],
)
def test_a_job_says_which_engine_and_search_it_got(settings, words):
    assert words in make_engine(short("car_parking"), Config(**settings)).describe()


def test_impossible_choices_are_refused(monkeypatch):
    with pytest.raises(PisrlError, match="built-in domains"):
        make_engine(Counting(), Config(engine="fused"))
    with pytest.raises(PisrlError, match="no such GPU"):
        make_engine(Counting(), Config(device="cuda:99"))
    monkeypatch.setitem(sys.modules, "pisrl_torch.search.faiss_cpu", None)
    with pytest.raises(PisrlError, match="Install faiss-cpu"):
        make_engine(Counting(), Config(search="flat"))


def test_faiss_is_not_imported_until_it_is_chosen():
    code = "import sys, pisrl_torch.engines.choice; print('faiss' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


@pytest.mark.parametrize("search", ["tree", "torch"])
def test_truncation_is_no_failure_and_reused_tensors_do_no_harm(search):
    cut, full = teach(Counting(), search)
    assert (cut.rewards.tolist(), cut.failed, cut.terminal) == ([1, 2], False, False)
    assert full.observations[:, 0].tolist() == [0, 1, 2, 3, 4]
    assert full.actions[:, 0].tolist() == full.teacher_actions[:, 0].tolist() == [0, 0.5, 1, 1]


@pytest.mark.parametrize("search", ["tree", "torch"])
@pytest.mark.parametrize(
    ("replaced", "words"),
    [
        ({"reward": torch.tensor([0, math.nan])}, "run 9, the environment gave a reward"),
        ({"observation": torch.full((2, 1), math.inf)}, "run 1, .* observation .* at step 1"),
        ({"teacher_action": torch.full((2, 1), math.nan)}, "the teacher gave an action"),
        ({"teacher_action": torch.zeros(2)}, r"teach\(\) gave shape \(2,\)"),
        ({"reward": torch.zeros(2, 1)}, r"reward gave shape \(2, 1\)"),
        ({"failed": torch.zeros(2)}, "must hold torch.bool"),
        ({"finished": False}, "finished gave a bool"),
    ],
)
def test_a_misbehaving_environment_is_named(replaced, words, search):
    with pytest.raises(PisrlError, match=words):
        teach(Counting(**replaced), search)


@pytest.mark.parametrize("name", BUILT_IN)
def test_compiling_happens_once_for_any_batch_and_changes_nothing(name, monkeypatch):
    graphs = []
    monkeypatch.setattr(torch_compile, "BACKEND", lambda graph, _: graphs.append(graph) or graph)
    domain = short(name, 12)
    requests = every_plan(domain)
    fast = engine(domain, "tree", compile=True, runs=len(requests))
    for batch in (requests, requests[:3], requests[-1:]):
        assert_same(fast.play(batch), engine(domain, "fused").play(batch))
    assert len(graphs) == 1


def test_the_compiled_rule_is_one_graph_that_serves_a_changed_case_base(monkeypatch):
    graphs = []
    monkeypatch.setattr(torch_compile, "BACKEND", lambda graph, _: graphs.append(graph) or graph)
    cases, fast = CaseBase(torch.ones(1), 1), engine(Counting(), "torch", compile=True)
    requests = [Request(run, 0, Plan(Policy(Kind.CASES, cases, 0.5))) for run in (1, 2, 9)]
    for state in (1.25, 3.0):
        cases.add(torch.full((5, 1), state), torch.full((5, 1), -state / 4))
        assert_same(fast.play(requests), engine(Counting(), "tree").play(requests))
    assert len(graphs) == 1


def test_a_failed_compile_says_how_to_go_on(monkeypatch):
    def no_compiler(graph, inputs):
        raise RuntimeError("No working C++ compiler found")

    monkeypatch.setattr(torch_compile, "BACKEND", no_compiler)
    with pytest.raises(PisrlError, match="compile=false"):
        torch_compile.compiled(lambda x: x + 1, dynamic=False)(torch.ones(2))
