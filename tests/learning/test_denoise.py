"""Which learners filter the car's rewards, which are a constant plus noise."""

import pytest

from pisrl_torch.config.training import ALGORITHMS
from pisrl_torch.storage.checkpoint import read_checkpoint
from pisrl_torch.storage.run_folder import RunFolder
from tests.small_jobs import train_car


@pytest.mark.parametrize(
    ("algorithm", "learned"),
    [
        ("pisrl", lambda learner: learner.critic.values.constant),
        ("evolutionary", lambda learner: learner.returns.tolist()),
        ("risk_sensitive", lambda learner: learner.cases.values.tolist()),
        ("pisrl_literal", lambda learner: learner.cases.values.tolist()),
    ],
)
def test_denoise_changes_what_all_but_the_printed_algorithm_learn(algorithm, learned, tmp_path):
    def outcome(denoise):
        settings = {"runs": 1, "episodes": 3, "teacher_episodes": 10, "evaluation_episodes": 1}
        result = train_car(
            tmp_path / str(denoise), algorithm=ALGORITHMS[algorithm](), denoise=denoise, **settings
        )
        (run,) = read_checkpoint(RunFolder(result.folder), result.summary.config).runs
        return learned(run.learner)

    assert (outcome(True) == outcome(False)) == (algorithm == "pisrl_literal")
