"""The guard's part in one step of control. docs/guard.md states the properties that it keeps.

`forms.py` turns this one description into Numba, torch, ONNX and C.
"""

import math
from enum import Flag
from functools import cache
from types import SimpleNamespace as Values

from pisrl_torch.guard import constants as c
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
from pisrl_torch.policy.watch import Reason, shapes


class Parts(Flag):
    """Of the step. One that a `Watch` has switched off may be left out, for speed."""

    STUCK, ALARMS, INTEGRATOR, ALL = 1, 2, 4, 7


@cache
def program(observations: int, actions: int, parts: Parts = Parts.ALL) -> Program:
    """The inputs, all for this step but `correction`:

    seen, taught: the observation and the teacher's clipped action
    correction: the last step's action as it was applied, minus the teacher's
    proposal: the policy's action, with any noise. It is ignored where `trust` is 0.
    trust: by position alone, from the known space and the fences
    lost, asked: 1 if an input is not finite, or if the caller wants a hand-over

    With the outputs, the action is trust * allowed + (1 - trust) * fallback.
    The memory begins with `shift`, which a network adds to the teacher's action that it sees.
    """
    n, m = observations, actions
    given = _leaves(Op.INPUT, seen=n, taught=m, correction=m, proposal=m, trust=1, lost=1, asked=1)
    old = _leaves(
        Op.INPUT,
        shift=m,
        **dict.fromkeys(("started", "age", "doubt", "idle", "alarm", "wait", "back_off"), 1),
        **dict.fromkeys(("last_seen", "move", "finest", "repeats", "bias", "owed", "stuck"), n),
        **dict.fromkeys(("rest", "misfit"), n),
        **dict.fromkeys(("last_taught", "applied", "slow_taught", "offset", "cut"), m),
        **dict.fromkeys(("mean_correction", "demand", "conflict", "trim"), m),
        **dict.fromkeys(("surprise", "centre", "heading", "leg", "swings"), m),
        **dict.fromkeys(("clock", "duration", "cycles"), m),
    )
    watch = _leaves(Op.TABLE, **{name: math.prod(it) for name, it in shapes(n, m).items()})
    new = Values(**{name: Value(Op.NUMBER, it.size) for name, it in vars(old).items()})
    now = _predict(watch, given, old, new) if parts else Values()
    integrates = Parts.INTEGRATOR in parts
    now.stuck = _find_stuck_readings(watch, now, old, new) if parts else 0 * given.lost
    now.blind = maximum(given.lost, now.stuck)
    if Parts.ALARMS in parts:
        _raise_alarms(watch, given, now, old, new)
    cause = where(given.asked, Reason.ASKED, new.alarm)
    cause = where(given.lost, Reason.LOST_READING, where(now.stuck, Reason.STUCK_READING, cause))
    wanted = where(cause, 0, given.trust)
    trust = minimum(wanted, (1 + c.TRUST_RISE) - old.doubt)
    new.doubt = 1 - trust
    calm = where(wanted, (trust < wanted) * Reason.RETURNING, Reason.UNKNOWN_STATE)
    if integrates:
        _follow_offset(watch, given, now, old, new)
    below, above = _room(watch, now, old, new) if integrates else (c.NEVER, c.NEVER)
    lowest = maximum(0 - below, minimum(given.correction - watch.most_push, new.offset))
    highest = minimum(above, maximum(given.correction + watch.most_push, new.offset))
    allowed = clip(
        given.proposal + old.trim + old.shift, given.taught + lowest, given.taught + highest
    )
    if integrates:
        _trim(watch, given, now, old, new, where(trust, trust * (allowed - given.taught), 0))
    outputs = {"trust": trust, "reason": where(cause, cause, calm)}
    outputs |= {"fallback": given.taught + new.offset, "allowed": allowed}
    return Program(vars(given), vars(old), outputs, vars(new))


def _leaves(op: Op, **sizes: int) -> Values:
    return Values(**{name: Value(op, size, name=name) for name, size in sizes.items()})


def _predict(watch: Values, given: Values, old: Values, new: Values) -> Values:
    """The change of the readings (`move`) and of the teacher's action (`turn`), and the models'."""
    now, sighted = Values(), 1 - given.lost
    now.follows = sighted * (old.age > 0)  # this reading and the last are both real
    new.started = maximum(old.started, sighted)
    new.last_seen = where(given.lost, old.last_seen, given.seen)
    new.last_taught = where(abs(given.taught) < c.NEVER, given.taught, old.last_taught)
    now.turn = old.started * (new.last_taught - old.last_taught)
    new.applied = old.last_taught + given.correction  # in the last step
    now.move = now.follows * (new.last_seen - old.last_seen)
    push = (old.age > 1) * (new.applied - old.applied)
    now.predicted_move = join(1, old.last_seen, old.move, new.applied, push) @ watch.plant_model
    now.causes = join(1, old.last_seen, old.move, now.move, old.last_taught, given.correction)
    now.predicted_turn = now.causes @ watch.teacher_model
    # A displaced teacher may meet a limit of its own that no episode showed.
    expected = now.predicted_turn * watch.teacher_weights
    against = (abs(expected) > 1) * (expected * old.offset < 0)
    now.halted = where(abs(now.turn), 0, against * (abs(old.offset) > c.HEADROOM * watch.span))
    now.error = abs(now.move - now.predicted_move)
    now.jumped = now.follows * largest(now.error > watch.jump)
    new.move = where(now.jumped, 0, now.move)
    # Readings in a row since a start, a loss or a jump. The models need three.
    new.age = sighted * where(now.jumped, 1, minimum(old.age + 1, 4))
    return now


def _find_stuck_readings(watch: Values, now: Values, old: Values, new: Values) -> Value:
    """One is stuck if it never rests but stops abruptly, or rests while the plant ought to move."""
    size = abs(now.move)
    same = now.follows * (1 - (size > 0))
    new.finest = where(size * old.finest, minimum(size, old.finest), size + old.finest)
    # After a tiny step, or one step of a quantised sensor, a reading may come to rest.
    abrupt = size > watch.resolution + c.SETTLED * abs(new.last_seen)
    abrupt = abrupt * maximum(abs(size - old.finest) > c.FINE * size, size > c.FINE * watch.jump)
    new.repeats = where(same, old.repeats + (old.repeats > 0), maximum(abrupt, 1 - now.follows))
    # What the model predicts for a plant at rest is its bias, as from an unmeasured load.
    new.rest = where(same, old.rest + 1, 0)
    learns = (new.rest < c.BIAS_STEPS) / maximum(new.rest - c.REST_STEPS + 1, 1)
    new.bias = old.bias + learns * (now.predicted_move - old.bias)
    expected = now.predicted_move - (new.rest > c.REST_STEPS) * new.bias
    unsure = c.UNSURE / maximum(watch.plant_weights, 1 / c.NEVER)
    expected = expected - clip(expected, 0 - unsure, unsure)
    new.owed = where(same, (1 - c.OWED_LEAK / watch.window) * old.owed + expected, 0)
    # During an alarm the model is not to be trusted.
    overdue = (abs(new.owed) > watch.most_owed) * (new.rest > 1) * (old.alarm < 1)
    suspect = maximum(new.repeats > watch.most_repeats, overdue)
    new.stuck = where(abs(new.last_seen - old.last_seen), 0, maximum(old.stuck, suspect))
    return largest(new.stuck)


def _raise_alarms(watch: Values, given: Values, now: Values, old: Values, new: Values) -> None:
    def averaged(mean: Value, error: Value, counts: Value) -> Value:
        return mean + (where(counts, clip(error, 0, c.MOST_ERROR), 0) - mean) / c.MISFIT_STEPS

    # The models are fitted to known states, so an error elsewhere says nothing.
    counts = (new.age > 3) * (1 - now.blind) * given.trust
    # A reading may be an error, which moves as far as its set-point.
    error = now.error - largest(abs(now.move) * watch.set_points)
    new.misfit = averaged(old.misfit, error * watch.plant_weights, counts)
    lowest = minimum(new.last_taught, old.last_taught)
    highest = maximum(new.last_taught, old.last_taught)
    free = (lowest > watch.teacher_low) * (highest < watch.teacher_high)
    # The teacher may ignore a change of set-point, act on all of it, or on any share.
    effect = now.causes @ watch.set_point_model
    error = abs(now.turn - now.predicted_turn - effect / 2) - abs(effect) / 2
    error = error * watch.teacher_weights
    new.surprise = averaged(old.surprise, error, counts * free * (1 - now.halted))

    plant = largest(new.misfit / watch.most_misfit)
    teacher = largest(new.surprise / watch.most_surprise)
    swing = largest(_count_swings(watch, now, old, new) / watch.most_swings)
    # More delay shows in the plant's model first, but the teacher's calm loop will hide it.
    cause = where(plant > 1, where(swing > c.NEAR, Reason.SWINGING, Reason.PLANT_CHANGED), 0)
    cause = where(teacher > 1, Reason.TEACHER_CHANGED, where(swing > 1, Reason.SWINGING, cause))
    raised = where(old.alarm, 0, cause)
    wait = where(abs(raised - Reason.SWINGING), c.SHORT_WAIT, c.LONG_WAIT)
    wait = wait * watch.window * (1 + old.back_off)
    unsettled = maximum(maximum(plant, teacher) > c.CALM, now.blind)
    shortest = (old.alarm > 0) * unsettled * c.CALM_WAIT * watch.window
    new.wait = where(raised, wait, maximum(old.wait - 1, shortest))
    new.alarm = where(raised, raised, where(new.wait, old.alarm, 0))
    longer = minimum(c.BACK_OFF * (1 + old.back_off) - 1, c.MOST_BACK_OFF)
    forgiven = where(new.alarm, 1, 1 - 1 / (c.FORGIVING * watch.window)) * old.back_off
    new.back_off = where(raised, longer, forgiven)


def _count_swings(watch: Values, now: Values, old: Values, new: Values) -> Value:
    """Those of the last window, or those of a limit cycle, which may be slower and smaller."""
    # The centre follows the action with backlash, so it reverses only for a real swing.
    play = (old.age > 1) * (watch.dead_band / 2)
    new.centre = clip(old.centre, new.applied - play, new.applied + play)
    shift = (old.age > 1) * (new.centre - old.centre)
    new.heading, turned = where(abs(shift), shift, old.heading), shift * old.heading < 0
    # A swing counts by how far it goes beyond the backlash, up to 1. So noise adds little.
    gone = where(turned, 0, old.leg)
    new.leg = minimum(gone + abs(shift) / watch.dead_band, 1)
    swung = (new.leg - gone) * (old.doubt < 1)
    new.swings = old.swings * where(now.jumped, 0.5, 1 - 1 / watch.window) + swung
    # A limit cycle is a run of swings that each last about as long as the one before.
    new.clock, new.duration = (
        where(turned, 1, old.clock + 1),
        where(turned, old.clock, old.duration),
    )
    unlike = maximum(old.clock > c.REGULAR * old.duration, c.REGULAR * old.clock < old.duration)
    cycles = maximum(old.cycles + turned * where(unlike, -c.IRREGULAR, 1), 0)
    new.cycles = where(old.clock > watch.longest_swing, 0, cycles * (old.doubt < 1))
    return maximum(new.swings, new.cycles - c.CHANCE_CYCLES)


def _follow_offset(watch: Values, given: Values, now: Values, old: Values, new: Values) -> None:
    """Property 1. The offset is what the teacher's integral lacks for a bumpless transfer.

    A PI's integral is a lag of its own output. Had it been told the applied action, it would be
    the same lag of that. So the offset is the lag of the correction.
    """
    pace, taught = watch.pace, new.last_taught
    drift = old.started * (taught - old.slow_taught)  # a PI's proportional term
    new.slow_taught = taught - (1 - pace) * drift
    gap = given.correction - old.offset
    # A boost that runs ahead of the teacher is no steady state to hand over, unless it lasts.
    boost = (gap * drift > 0) * (1 - (gap * old.offset < 0))
    offset = old.offset + pace * (gap * where(boost, c.BOOST, 1) * (1 - old.doubt))
    # What the action's bounds cut off must not come back as the teacher leaves them.
    applied = clip(offset, minimum(given.correction, 0), maximum(given.correction, 0))
    offset = where(pace, where(old.doubt < 1, offset, applied), 0)

    # Without trust it only shrinks, along a ramp that ends at a deadline. With no feedback to
    # reject that ramp, it waits: for a stuck reading until the last part, for a lost one for good.
    now.integral_time = 1 / maximum(pace, 1e-9) - 1
    new.idle = where(new.doubt < 1, 0, old.idle + 1 - given.lost)
    left = maximum(c.RELEASE_TIMES * now.integral_time - old.idle, 1)
    waits = maximum(given.lost, now.stuck * (left > now.integral_time))
    # A teacher that leaps to a limit for no reason of its model's has tripped, and is obeyed.
    leap = abs(now.turn) - abs(now.predicted_turn)
    at_limit = maximum(taught < watch.teacher_low, taught > watch.teacher_high)
    leapt = (leap > c.TRIP * watch.span) * (leap * watch.teacher_weights > c.MOST_ERROR)
    share = where(at_limit * leapt * (1 - now.jumped), 1, new.doubt * (1 - waits) / left)
    now.released = offset * share
    new.offset = offset - now.released


def _room(watch: Values, now: Values, old: Values, new: Values) -> tuple[Value, Value]:
    """Anti-windup: how far a correction may go down and up, if the offset is to keep its range.

    That range shrinks while the offset holds the teacher near its limit.
    """
    pace, taught, size = watch.pace, new.last_taught, abs(new.offset)
    headroom = where(new.offset, taught - watch.teacher_low, watch.teacher_high - taught)
    crowded = (1 - now.blind) * maximum(now.halted, headroom < c.HEADROOM * watch.span)
    pressing = 1 - (now.predicted_turn * new.offset > 0)
    room = watch.span - old.cut
    shrunk = minimum(room, maximum(size, watch.span / 4)) - pace * pressing * size / 6
    grown = room + pace * (maximum(room - size, 0) / 4 + watch.span / 100)
    new.cut = clip(watch.span - where(crowded, shrunk, grown), 0, watch.span)
    room = minimum(watch.span - new.cut, watch.most_offset)
    below = where(pace, room + now.integral_time * maximum(room + new.offset, 0), c.NEVER)
    above = where(pace, room + now.integral_time * maximum(room - new.offset, 0), c.NEVER)
    return below, above


def _trim(
    watch: Values, given: Values, now: Values, old: Values, new: Values, correction: Value
) -> None:
    """Properties 2 and 3: a washout filter, which is quick only against the teacher's integrator.

    Otherwise it would remove a feedforward, which the teacher could replace only from an error.
    """
    rate = watch.trim_rate
    new.mean_correction = mean = old.mean_correction + rate * (correction - old.mean_correction)
    # The teacher's turn without its proportional, derivative and tracking terms is its integrand.
    others = join(0, 0 * old.move, old.move, new.move, 0 * rate, given.correction)
    integrand = (new.age > 1) * (now.turn - others @ watch.teacher_model)
    new.demand = (1 - rate) * old.demand + integrand  # for a PI, its gain times the mean error
    opposed = mean * (new.demand + c.OPPOSED * mean) < 0
    # A feedforward may be opposed while it fades. So with an offset, a conflict begins by growing.
    grows = maximum(1 - (watch.pace > 0), mean * (correction - mean) > 0)
    new.conflict = where(
        opposed * (grows + (old.conflict > c.CONFLICT_TIME)), old.conflict + rate, 0
    )
    quickly = (new.conflict > c.CONFLICT_TIME) * minimum(rate / c.QUICK_WASHOUT, c.FASTEST)
    new.trim = old.trim - quickly * correction * (correction * mean > 0)
    # The integrator takes over what goes. With `shift`, a network sees it as it was trained.
    new.shift = old.shift - watch.washout * correction - (rate > 0) * now.released
