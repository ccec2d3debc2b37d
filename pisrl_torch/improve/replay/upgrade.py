"""Reads the replay learner of a version 2 checkpoint, which held the guard's parts itself."""

from typing import Any

import numpy as np

from pisrl_torch.guard.fences import Fences
from pisrl_torch.guard.guard import Guard
from pisrl_torch.guard.tracks import Tracks


def with_guard(entries: dict[str, Any]) -> dict[str, Any]:
    if "guard" in entries:
        return entries
    known, limits, inherited = map(entries.pop, ("known", "limits", "inherited_fences"))
    options, memory, scale = entries["options"], entries["memory"], entries["scale"]
    fences = None
    if options.guard:
        tracks = Tracks(len(scale))
        for states in np.split(memory["states"], np.unique(memory["ends"])[:-1]):
            tracks.add(states)
        inherited = None if inherited is None else inherited.numpy()
        fences = Fences(limits, tracks, scale, memory.timing.look, inherited)
    return entries | {"guard": Guard.of_parts(known, fences, options.fade, options.guard)}
