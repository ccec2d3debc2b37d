import gc
import os

import pytest

# Test workers already fill the cores. Tests of threads ask for theirs by number.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Imports and compiling make millions of lasting objects, which the collector would keep visiting.
gc.set_threshold(100_000)

BRIEF_REHEARSALS = {"FIT_UPDATES": 6, "PASSES": 5, "ACTOR_UPDATES": 8, "REHEARSED_STEPS": 300}


@pytest.fixture(scope="module")
def brief_rehearsals():
    """Rounds at a fraction of their cost, which is enough for the plants of a test."""
    from pisrl_torch.improve.rehearsal import settings

    with pytest.MonkeyPatch.context() as patch:
        for name, value in BRIEF_REHEARSALS.items():
            patch.setattr(settings, name, value)
        yield
