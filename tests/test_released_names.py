"""The code that the manuals of the releases named, apart from the package's exports."""

import pkgutil

import pytest

RULES = (
    *("evict_least_used", "first_visits", "gaussian_noise", "discounted_sums"),
    *("passes_gate", "td_errors", "mean_step_distance", "case_limit"),
)
NAMES = [
    *(f"learners.rules:{name}" for name in RULES),
    *("cases:CaseBase", "search.tree:nearest", "policy:Policy", "engines.rule:decide"),
    *("learners.cloning:CaseLearner.clone", "learners.cloning:CaseLearner.estimate_values"),
    *("learners.literal:Literal.improve", "learners.risk_sensitive:weighted_criterion"),
    *("deploy.loaded:TeacherNeeded", "domains:make_domain"),
    *("network:DeepNetwork", "episode:Episode", "cli.train:main", "deploy.command:main"),
    *("learners.paper.equations:td_errors", "learners.case_learner:CaseLearner"),
    *("learners.paper.figure_8_improvement:PisrlLiteral", "learners.pisrl:Pisrl"),
    *("engines.compiled_action:decide", "storage.codec:decode"),
    *("policy.loaded:TeacherNeeded", "engines.search.tree:nearest", "guard.watch:Watch"),
    *("paper.equations:td_errors", "jobs.storage.codec:decode", "episode:Plan"),
]


@pytest.mark.parametrize("name", NAMES)
def test_it_is_found_under_its_released_name(name):
    assert callable(pkgutil.resolve_name(f"pisrl_torch.{name}"))
