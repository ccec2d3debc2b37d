"""The guard's part in one step of control. docs/guard.md says what it catches, and why so.

`forms.py` turns this one description into Numba, torch, ONNX and C.
"""

import math
from functools import cache
from types import SimpleNamespace as Values

from pisrl_torch.guard.program import (
    Op,
    Program,
    Value,
    clip,
    join,
    largest,
    maximum,
    minimum,
    where,
)
from pisrl_torch.guard.watch import NEVER, Reason, shapes

TRUST_RISE = 0.1  # in a step
HEADROOM = 0.08  # of an action's span, which a displaced teacher keeps
TRIP = 0.04  # of an action's span
SETTLED = 2e-6  # of a reading: a few steps of float32
OWED_LEAK = 0.95
MISFIT_STEPS = 24  # over which a model's errors are averaged
MOST_ERROR = 6.0  # usual errors. So one wild step cannot raise an alarm.
CALM = 0.75  # of an alarm's limit, below which its wait runs down
CALM_WAIT = 0.5  # windows that must pass calmly before a return
SHORT_WAIT, LONG_WAIT = 3.0, 10.0  # windows in all. Only trying again shows if a swing is over.
BACK_OFF, MOST_BACK_OFF = 4.0, 1000.0  # on the wait, each time that an alarm returns
FORGIVING = 100.0  # windows


@cache
def program(observations: int, actions: int) -> Program:
    """The inputs, all for this step but `correction`:

    seen, taught: the observation and the teacher's clipped action
    correction: the last step's action as it was applied, minus the teacher's
    trust: by position alone, from the known space and the fences
    lost, asked: 1 if an input is not finite, or if the caller wants a hand-over

    The action is trust * clip(proposal, floor, ceiling) + (1 - trust) * fallback.
    """
    n, m = observations, actions
    given = _leaves(Op.INPUT, seen=n, taught=m, correction=m, trust=1, lost=1, asked=1)
    old = _leaves(
        Op.INPUT,
        **dict.fromkeys(("started", "age", "doubt", "alarm", "wait", "back_off"), 1),
        **dict.fromkeys(("last_seen", "move", "repeats", "owed", "stuck", "misfit"), n),
        **dict.fromkeys(("last_taught", "turn", "applied", "slow_taught", "offset", "cut"), m),
        **dict.fromkeys(("surprise", "centre", "heading", "leg", "swings"), m),
    )
    watch = _leaves(Op.TABLE, **{name: math.prod(it) for name, it in shapes(n, m).items()})
    new = Values()
    now = _follow(watch, given, old, new)
    stuck = _find_stuck_readings(watch, now, old, new)
    now.blind = maximum(given.lost, stuck)
    _raise_alarms(watch, given, now, old, new)
    cause = where(given.asked, Reason.ASKED, new.alarm)
    cause = where(given.lost, Reason.LOST_READING, where(stuck, Reason.STUCK_READING, cause))
    wanted = where(cause, 0, given.trust)
    trust = minimum(wanted, (1 + TRUST_RISE) - old.doubt)
    new.doubt = 1 - trust
    calm = where(wanted, (trust < wanted) * Reason.RETURNING, Reason.UNKNOWN_STATE)
    floor, ceiling = _follow_displacement(watch, given, now, old, new)
    outputs = {"trust": trust, "reason": where(cause, cause, calm)}
    outputs |= {"fallback": given.taught + new.offset, "floor": floor, "ceiling": ceiling}
    kept = {name: getattr(new, name) for name in vars(old)}
    return Program(vars(given), vars(old), outputs, kept)


def _leaves(op: Op, **sizes: int) -> Values:
    return Values(**{name: Value(op, size, name=name) for name, size in sizes.items()})


def _follow(watch: Values, given: Values, old: Values, new: Values) -> Values:
    """What has changed since the last step, and what the models foretold."""
    now, sighted = Values(), 1 - given.lost
    now.follows = sighted * (old.age > 0)  # this reading and the last are both real
    new.started = maximum(old.started, sighted)
    new.last_seen = where(given.lost, old.last_seen, given.seen)
    new.last_taught = where(abs(given.taught) < NEVER, given.taught, old.last_taught)
    new.turn = old.started * (new.last_taught - old.last_taught)
    new.applied = old.last_taught + given.correction  # in the last step
    now.move = now.follows * (new.last_seen - old.last_seen)
    push = (old.age > 1) * (new.applied - old.applied)
    now.foretold_move = join(1, old.last_seen, old.move, new.applied, push) @ watch.plant_model
    causes = join(1, old.last_seen, old.move, now.move, old.last_taught, given.correction)
    now.foretold_turn = causes @ watch.teacher_model
    # A displaced teacher may meet a limit of its own that no episode showed.
    expected = now.foretold_turn * watch.teacher_weights
    against = (abs(expected) > 1) * (expected * old.offset < 0)
    now.halted = where(abs(new.turn), 0, against * (abs(old.offset) > HEADROOM * watch.span))
    now.error = abs(now.move - now.foretold_move)
    now.jumped = now.follows * largest(now.error > watch.jump)
    new.move = where(now.jumped, 0, now.move)
    # Readings in a row since a start, a loss or a jump. The models need three.
    new.age = sighted * where(now.jumped, 1, minimum(old.age + 1, 4))
    return now


def _find_stuck_readings(watch: Values, now: Values, old: Values, new: Values) -> Value:
    """One is stuck if it stops dead for too long, or while the plant ought to move."""
    size = abs(now.move)
    same = now.follows * (1 - (size > 0))
    lively = maximum(size > watch.resolution + SETTLED * abs(new.last_seen), 1 - now.follows)
    new.repeats = where(same, old.repeats + (old.repeats > 0), lively)
    new.owed = where(same, OWED_LEAK * old.owed + now.foretold_move, 0)
    suspect = maximum(new.repeats > watch.most_repeats, abs(new.owed) > watch.most_owed)
    new.stuck = where(abs(new.last_seen - old.last_seen), 0, maximum(old.stuck, suspect))
    return largest(new.stuck)


def _raise_alarms(watch: Values, given: Values, now: Values, old: Values, new: Values) -> None:
    def averaged(mean: Value, error: Value, counts: Value) -> Value:
        return mean + (where(counts, minimum(error, MOST_ERROR), 0) - mean) / MISFIT_STEPS

    # The models are fitted to known states, so an error elsewhere says nothing.
    counts = (new.age > 3) * (1 - now.blind) * given.trust
    counts = where(largest(abs(now.move) * watch.set_points), 0, counts)
    new.misfit = averaged(old.misfit, now.error * watch.plant_weights, counts)
    lowest = minimum(new.last_taught, old.last_taught)
    highest = maximum(new.last_taught, old.last_taught)
    free = (lowest > watch.teacher_low) * (highest < watch.teacher_high)
    error = abs(new.turn - now.foretold_turn) * watch.teacher_weights
    new.surprise = averaged(old.surprise, error, counts * free * (1 - now.halted))

    # The centre follows the action with some play, so it turns round only for a real swing.
    play = (old.age > 1) * (watch.dead_band / 2)
    new.centre = clip(old.centre, new.applied - play, new.applied + play)
    shift = (old.age > 1) * (new.centre - old.centre)
    new.heading = where(abs(shift), shift, old.heading)
    # A swing counts by how far it goes beyond that play, up to 1. So noise adds little.
    gone = where(shift * old.heading < 0, 0, old.leg)
    new.leg = minimum(gone + abs(shift) / watch.dead_band, 1)
    swung = (new.leg - gone) * (old.doubt < 1)
    new.swings = old.swings * where(now.jumped, 0.5, 1 - 1 / watch.window) + swung

    plant = largest(new.misfit / watch.most_misfit)
    teacher = largest(new.surprise / watch.most_surprise)
    swing = largest(new.swings / watch.most_swings)
    # More delay shows in the plant's model first, but the teacher's calm loop will hide it.
    cause = where(plant > 1, where(swing > 0.6, Reason.SWINGING, Reason.PLANT_CHANGED), 0)
    cause = where(teacher > 1, Reason.TEACHER_CHANGED, where(swing > 1, Reason.SWINGING, cause))
    raised = where(old.alarm, 0, cause)
    swinging = 1 - (abs(raised - Reason.SWINGING) > 0)
    wait = where(swinging, LONG_WAIT, SHORT_WAIT) * watch.window * (1 + old.back_off)
    unsettled = maximum(maximum(plant, teacher) > CALM, now.blind)
    least = (old.alarm > 0) * unsettled * CALM_WAIT * watch.window
    new.wait = where(raised, wait, maximum(old.wait - 1, least))
    new.alarm = where(raised, raised, where(new.wait, old.alarm, 0))
    longer = minimum(BACK_OFF * (1 + old.back_off) - 1, MOST_BACK_OFF)
    forgiven = where(new.alarm, 1, 1 - 1 / (FORGIVING * watch.window)) * old.back_off
    new.back_off = where(raised, longer, forgiven)


def _follow_displacement(
    watch: Values, given: Values, now: Values, old: Values, new: Values
) -> tuple[Value, Value]:
    """Sets the offset, and returns the least and greatest proposal.

    A PI's integral is a lag of its own output. Had it been told the applied action, it would be
    the same lag of that. So the lag of the correction is what its output is short of.
    """
    pace, taught = watch.pace, new.last_taught
    drift = old.started * (taught - old.slow_taught)  # a PI's proportional term
    new.slow_taught = taught - (1 - pace) * drift
    gap = given.correction - old.offset
    # A boost that runs ahead of the teacher is no steady state to hand over, unless it lasts.
    boost = (gap * drift > 0) * (1 - (gap * old.offset < 0))
    # Nor may a policy that is hardly trusted steer through the offset.
    gap = gap * where(boost, 1 / 3, 1) * where(old.doubt < 1, 1 - old.doubt, 1)
    offset = where(pace, old.offset + pace * gap, 0)
    size = abs(offset)

    # The teacher is pinned if it works against the offset and can go no further.
    headroom = where(offset, taught - watch.teacher_low, watch.teacher_high - taught)
    headroom = where(now.blind, NEVER, where(now.halted, -NEVER, headroom))
    pressing = 1 - (now.foretold_turn * offset > 0)
    pinned, crowded = pressing * (headroom < 0), headroom < HEADROOM * watch.span

    # What is let go is a disturbance that the teacher must integrate away. So the offset goes
    # mostly when the teacher is heading that way in any case, or needs the room.
    welcome = (drift * offset < 0) * abs(drift) / 2 + size * (pinned / 4 + 0.005)
    release = new.doubt * (1 - now.blind) * pace * (welcome + 1e-4 * watch.span)
    offset = offset - clip(offset, 0 - release, release)

    # On a stale reading the teacher goes on integrating an error of the policy's making.
    ramping = now.blind * (abs(new.turn - old.turn) < 0.05 * abs(new.turn))
    undone = where(new.turn * offset < 0, new.turn, clip(new.turn, 0 - size, size))
    # A teacher that leaps to a limit for no reason of its model's has tripped, and is obeyed.
    leap = abs(new.turn) - abs(now.foretold_turn)
    at_limit = maximum(taught < watch.teacher_low, taught > watch.teacher_high)
    tripped = at_limit * (leap > TRIP * watch.span) * (leap * watch.teacher_weights > MOST_ERROR)
    new.offset = where(tripped * (1 - now.jumped), 0, offset - where(ramping, undone, 0))

    # The room for the offset shrinks while the teacher is nearly pinned, so it cannot wind up.
    room = watch.span - old.cut
    shrunk = minimum(room, maximum(size, watch.span / 4)) - pace * pressing * size / 6
    grown = room + pace * (maximum(room - size, 0) / 4 + watch.span / 100)
    new.cut = clip(watch.span - where(crowded, shrunk, grown), 0, watch.span)
    room = minimum(watch.span - new.cut, watch.most_offset)
    lead = 1 / maximum(pace, 1e-9) - 1  # a correction within these keeps the offset in its room
    below = where(pace, room + lead * maximum(room + new.offset, 0), NEVER)
    above = where(pace, room + lead * maximum(room - new.offset, 0), NEVER)
    least = maximum(0 - below, minimum(given.correction - watch.most_push, new.offset))
    most = minimum(above, maximum(given.correction + watch.most_push, new.offset))
    return taught + least, taught + most
