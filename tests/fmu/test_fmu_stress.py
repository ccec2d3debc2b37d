from fmu_kit import tank

from pisrl_torch.deploy.stress.conditions import STRESSES
from pisrl_torch.deploy.stress.study import stress
from pisrl_torch.policy import TEACHER


def test_an_fmus_pid_meets_a_stuck_level_and_runs_past_the_stop_time(fmus):
    conditions = [it for it in STRESSES if it.key in ("stuck", "long")]
    (usual, stuck, long), notes = stress(TEACHER, tank(fmus), 2, conditions=conditions)
    assert stuck.title == "stuck: level" and stuck.teacher.returns != usual.teacher.returns
    assert long.tested and long.teacher.steps == [200, 200]
    assert not any("env or info" in note for note in notes)
