from pisrl_torch.policy.definition import TEACHER
from pisrl_torch.verdict.stress.conditions import STRESSES
from pisrl_torch.verdict.stress.study import stress
from tests.plants.fmu.fmu_kit import tank


def test_an_fmus_pid_meets_a_stuck_level_and_runs_past_the_stop_time(fmus):
    conditions = [it for it in STRESSES if it.key in ("stuck", "long")]
    (usual, stuck, long), notes = stress(TEACHER, tank(fmus), 2, conditions=conditions)
    assert stuck.title == "stuck: level" and stuck.teacher.returns != usual.teacher.returns
    assert long.tested and long.teacher.steps == [200, 200]
    assert not any("env or info" in note for note in notes)
