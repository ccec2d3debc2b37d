"""The guard's part in one control step. docs/guard.md states the properties that it keeps.

Each function reads the parameters `watch`, the inputs `given` and the memory `old`, and writes
the memory `new` and the intermediate values `now`. `backends.py` compiles the result.
"""

import math
from enum import Flag
from functools import cache
from types import SimpleNamespace as Values

from pisrl_torch.guard import constants as c
from pisrl_torch.guard.graph import Op, Program, Value, clip, join, largest, maximum, minimum, where
from pisrl_torch.policy.watch import NEVER, Reason, shapes

# The memory, by size. `shift` comes first: a network adds it to the teacher's action that it sees.
BY_ACTION = """shift last_teacher applied lagged_teacher offset range_cut mean_correction
    integrand conflict trim teacher_error centre direction stroke swings clock duration cycles"""
BY_READING = "last_observation move quantum repeats rest bias missed_move stuck plant_error"
SCALARS = "started valid_steps distrust handed_over alarm wait back_off"


class Parts(Flag):
    """Of the step. One that a `Watch` has switched off may be left out, for speed."""

    STUCK, ALARMS, INTEGRATOR, ALL = 1, 2, 4, 7


@cache
def program(observations: int, actions: int, parts: Parts = Parts.ALL) -> Program:
    """The action is trust * allowed + (1 - trust) * fallback, of the outputs. The inputs are:

    observation, teacher_action: the latter is clipped to the action's bounds
    correction: the last step's applied action minus the teacher's
    proposal: the policy's action, with any noise. It is ignored where `trust` is 0.
    trust: from the known space and the fences alone
    lost, asked: 1 if an input is not finite, or if the caller wants a hand-over
    """
    sizes = {"observation": observations, "teacher_action correction proposal": actions}
    given = _leaves(Op.INPUT, sizes | {"trust lost asked": 1})
    old = _leaves(Op.INPUT, {BY_ACTION: actions, BY_READING: observations, SCALARS: 1})
    sizes = {name: math.prod(shape) for name, shape in shapes(observations, actions).items()}
    watch = _leaves(Op.TABLE, sizes)
    new = Values(**{name: Value(Op.NUMBER, it.size) for name, it in vars(old).items()})
    now = _predict(watch, given, old, new) if parts else Values()
    now.stuck = _find_stuck_readings(watch, now, old, new) if parts else 0 * given.lost
    now.sensor_failed = maximum(given.lost, now.stuck)
    if Parts.ALARMS in parts:
        _raise_alarms(watch, given, now, old, new)
    cause = where(given.asked, Reason.ASKED, new.alarm)
    cause = where(given.lost, Reason.LOST_READING, where(now.stuck, Reason.STUCK_READING, cause))
    wanted = where(cause, 0, given.trust)
    trust = minimum(wanted, (1 + c.TRUST_RISE) - old.distrust)
    new.distrust = 1 - trust
    no_cause = where(wanted, (trust < wanted) * Reason.RETURNING, Reason.UNKNOWN_STATE)
    integrates, teacher = Parts.INTEGRATOR in parts, given.teacher_action
    if integrates:
        _bumpless_transfer(watch, given, now, old, new)
    below, above = _anti_windup(watch, now, old, new) if integrates else (NEVER, NEVER)
    lowest = maximum(0 - below, minimum(given.correction - watch.max_growth, new.offset))
    highest = minimum(above, maximum(given.correction + watch.max_growth, new.offset))
    allowed = clip(given.proposal + old.trim + old.shift, teacher + lowest, teacher + highest)
    if integrates:
        _washout(watch, given, now, old, new, where(trust, trust * (allowed - teacher), 0))
    outputs = {"trust": trust, "reason": where(cause, cause, no_cause)}
    outputs |= {"fallback": teacher + new.offset, "allowed": allowed}
    return Program(vars(given), vars(old), outputs, vars(new))


def _leaves(op: Op, sizes: dict[str, int]) -> Values:
    named = ((name, size) for names, size in sizes.items() for name in names.split())
    return Values(**{name: Value(op, size, name=name) for name, size in named})


def _predict(watch: Values, given: Values, old: Values, new: Values) -> Values:
    """The changes of the readings (`move`) and of the teacher's action (`delta`), as measured and
    as the linear models predict them."""
    now, finite, last = Values(), 1 - given.lost, old.last_observation
    now.follows = finite * (old.valid_steps > 0)  # this reading and the last are both finite
    new.started = maximum(old.started, finite)
    new.last_observation = where(given.lost, last, given.observation)
    teacher = given.teacher_action
    new.last_teacher = where(abs(teacher) < NEVER, teacher, old.last_teacher)
    now.delta = old.started * (new.last_teacher - old.last_teacher)
    new.applied = old.last_teacher + given.correction  # in the last step
    now.move = now.follows * (new.last_observation - last)
    action_move = (old.valid_steps > 1) * (new.applied - old.applied)
    now.predicted_move = join(1, last, old.move, new.applied, action_move) @ watch.plant_model
    now.teacher_inputs = join(1, last, old.move, now.move, old.last_teacher, given.correction)
    now.predicted_delta = now.teacher_inputs @ watch.teacher_model
    # A displaced teacher may saturate at a limit of its own that no episode showed.
    expected = now.predicted_delta * watch.teacher_weights
    against = (abs(expected) > 1) * (expected * old.offset < 0)
    now.saturated = where(abs(now.delta), 0, against * (abs(old.offset) > c.HEADROOM * watch.span))
    now.error = abs(now.move - now.predicted_move)
    now.jumped = now.follows * largest(now.error > watch.jump)
    new.move = where(now.jumped, 0, now.move)
    # Readings in a row since a start, a loss or a jump. The models need three.
    new.valid_steps = finite * where(now.jumped, 1, minimum(old.valid_steps + 1, 4))
    return now


def _find_stuck_readings(watch: Values, now: Values, old: Values, new: Values) -> Value:
    """A reading is stuck if it stops abruptly, or repeats while the model predicts a move."""
    size = abs(now.move)
    same = now.follows * (1 - (size > 0))
    new.quantum = where(size * old.quantum, minimum(size, old.quantum), size + old.quantum)
    # After a tiny step, or one step of a quantised sensor, a reading may come to rest.
    abrupt = size > watch.resolution + c.ROUNDING * abs(new.last_observation)
    abrupt *= maximum(abs(size - old.quantum) > c.QUANTUM * size, size > c.QUANTUM * watch.jump)
    new.repeats = where(same, old.repeats + (old.repeats > 0), maximum(abrupt, 1 - now.follows))
    # What the model predicts for a plant at rest is its bias, as from an unmeasured load.
    new.rest = where(same, old.rest + 1, 0)
    rate = (new.rest < c.BIAS_STEPS) / maximum(new.rest - c.REST_STEPS + 1, 1)
    new.bias = old.bias + rate * (now.predicted_move - old.bias)
    expected = now.predicted_move - (new.rest > c.REST_STEPS) * new.bias
    dead_zone = c.MOVE_DEAD_ZONE / maximum(watch.plant_weights, 1 / NEVER)
    expected -= clip(expected, 0 - dead_zone, dead_zone)
    new.missed_move = where(same, (1 - c.MOVE_LEAK / watch.window) * old.missed_move + expected, 0)
    # The model has no dead time, so the last part of its predicted move is not due yet.
    overdue = abs(new.missed_move) - watch.dead_time * abs(expected) > watch.max_missed_move
    overdue *= (new.rest > 1) * (old.alarm < 1)  # during an alarm the model may be wrong
    stuck = maximum(old.stuck, maximum(new.repeats > watch.max_repeats, overdue))
    new.stuck = where(abs(new.last_observation - old.last_observation), 0, stuck)
    return largest(new.stuck)


def _raise_alarms(watch: Values, given: Values, now: Values, old: Values, new: Values) -> None:
    """Compares the models' mean errors and the count of swings with their limits."""

    def averaged(mean: Value, error: Value, counts: Value) -> Value:
        return mean + (where(counts, clip(error, 0, c.MAX_ERROR), 0) - mean) / c.ERROR_STEPS

    # The models are fitted to known states, so an error elsewhere does not count.
    counts = (new.valid_steps > 3) * (1 - now.sensor_failed) * given.trust
    # A reading may be a control error, which moves as far as its set-point.
    error = now.error - largest(abs(now.move) * watch.is_set_point)
    new.plant_error = averaged(old.plant_error, error * watch.plant_weights, counts)
    counts *= minimum(new.last_teacher, old.last_teacher) > watch.teacher_low
    counts *= maximum(new.last_teacher, old.last_teacher) < watch.teacher_high
    # The teacher may ignore a change of set-point, act on all of it, or on any share.
    half = now.teacher_inputs @ watch.set_point_model / 2
    error = (abs(now.delta - now.predicted_delta - half) - abs(half)) * watch.teacher_weights
    new.teacher_error = averaged(old.teacher_error, error, counts * (1 - now.saturated))

    plant = largest(new.plant_error / watch.max_plant_error)
    teacher = largest(new.teacher_error / watch.max_teacher_error)
    swing = largest(_count_swings(watch, now, old, new) / watch.max_swings)
    # More delay shows in the plant's model first, and then stops showing under the teacher.
    cause = (plant > 1) * where(swing > c.NEAR_LIMIT, Reason.SWINGING, Reason.PLANT_CHANGED)
    cause = where(teacher > 1, Reason.TEACHER_CHANGED, where(swing > 1, Reason.SWINGING, cause))
    raised = where(old.alarm, 0, cause)
    wait = where(abs(raised - Reason.SWINGING), c.ALARM_WAIT, c.SWING_WAIT) * (1 + old.back_off)
    unsettled = (old.alarm > 0) * maximum(maximum(plant, teacher) > c.CLEARED, now.sensor_failed)
    remaining = maximum(old.wait - 1, unsettled * c.CLEAR_WAIT * watch.window)
    new.wait = where(raised, wait * watch.window, remaining)
    new.alarm = where(raised, raised, where(new.wait, old.alarm, 0))
    longer = minimum(c.BACK_OFF * (1 + old.back_off) - 1, c.MAX_BACK_OFF)
    decayed = where(new.alarm, 1, 1 - c.BACK_OFF_DECAY / watch.window) * old.back_off
    new.back_off = where(raised, longer, decayed)


def _count_swings(watch: Values, now: Values, old: Values, new: Values) -> Value:
    """The action's reversals in the last window, or those of a limit cycle if they are more."""
    # The centre follows the action with backlash, so noise does not reverse it.
    backlash = (old.valid_steps > 1) * (watch.dead_band / 2)
    new.centre = clip(old.centre, new.applied - backlash, new.applied + backlash)
    move = (old.valid_steps > 1) * (new.centre - old.centre)
    new.direction, reverses = where(abs(move), move, old.direction), move * old.direction < 0
    # A swing counts by how far it goes beyond the backlash, up to 1.
    before, trusted = where(reverses, 0, old.stroke), old.distrust < 1
    new.stroke = minimum(before + abs(move) / watch.dead_band, 1)
    decay = where(now.jumped, c.SWINGS_AFTER_JUMP, 1 - 1 / watch.window)
    new.swings = decay * old.swings + (new.stroke - before) * trusted
    # A limit cycle is a run of swings that each last about as long as the one before.
    new.clock = where(reverses, 1, old.clock + 1)
    new.duration = where(reverses, old.clock, old.duration)
    unlike = maximum(old.clock > c.REGULAR * old.duration, c.REGULAR * old.clock < old.duration)
    cycles = maximum(old.cycles + reverses * where(unlike, -c.IRREGULAR_COST, 1), 0)
    new.cycles = where(old.clock > watch.longest_swing, 0, cycles * trusted)
    return maximum(new.swings, new.cycles - c.CHANCE_CYCLES)


def _bumpless_transfer(watch: Values, given: Values, now: Values, old: Values, new: Values) -> None:
    """Property 1. The offset is what the teacher's integral lacks for a bumpless transfer.

    A PI's integral is a lag of its own output. Had it tracked the applied action, it would be the
    same lag of that. So the offset is the lag of the correction.
    """
    rate, teacher = watch.integral_rate, new.last_teacher
    proportional = old.started * (teacher - old.lagged_teacher)  # a PI's proportional term
    new.lagged_teacher = teacher - (1 - rate) * proportional
    gap = given.correction - old.offset
    # A correction that leads the teacher is mostly a transient, and is followed more slowly.
    leads = (gap * proportional > 0) * (1 - (gap * old.offset < 0))
    offset = old.offset + rate * (gap * where(leads, c.LEAD_RATE, 1) * (1 - old.distrust))
    # What the action's bounds cut off must not come back as the teacher leaves them.
    offset = where(rate, where(old.distrust < 1, offset, _towards(offset, given.correction)), 0)

    # Without trust the offset ramps to 0 by a deadline. No feedback rejects that ramp if a sensor
    # has failed, so it is put off: for a stuck reading to the end, and for a lost one for good.
    now.integral_time = 1 / maximum(rate, 1e-9) - 1
    new.handed_over = where(new.distrust < 1, 0, old.handed_over + 1 - given.lost)
    steps_left = maximum(c.RELEASE_TIMES * now.integral_time - old.handed_over, 1)
    holds = maximum(given.lost, now.stuck * (steps_left > now.integral_time))
    # A teacher that leaps to a limit against its model has tripped, and is obeyed at once.
    leap = abs(now.delta) - abs(now.predicted_delta)
    tripped = maximum(teacher < watch.teacher_low, teacher > watch.teacher_high) * (1 - now.jumped)
    tripped *= (leap > c.TRIP * watch.span) * (leap * watch.teacher_weights > c.MAX_ERROR)
    ramp = offset * where(tripped, 1, new.distrust * (1 - holds) / steps_left)
    # The teacher winds up on a stuck reading, and an offset in that direction would add to it.
    now.released = ramp + _towards(now.stuck * now.delta, offset - ramp)
    new.offset = offset - now.released


def _towards(value: Value, end: Value) -> Value:
    """`value`, clipped to between 0 and `end`."""
    return clip(value, minimum(end, 0), maximum(end, 0))


def _anti_windup(watch: Values, now: Values, old: Values, new: Values) -> tuple[Value, Value]:
    """How far the correction may go down and up, if the offset is to stay within its range.

    That range shrinks while the offset holds the teacher near saturation, and otherwise recovers.
    """
    rate, teacher, size = watch.integral_rate, new.last_teacher, abs(new.offset)
    headroom = where(new.offset, teacher - watch.teacher_low, watch.teacher_high - teacher)
    tight = (1 - now.sensor_failed) * maximum(now.saturated, headroom < c.HEADROOM * watch.span)
    pressing = 1 - (now.predicted_delta * new.offset > 0)
    room = watch.span - old.range_cut
    shrunk = minimum(room, maximum(size, c.FIRST_CUT * watch.span))
    shrunk -= rate * pressing * size / c.SHRINK_TIMES
    grown = room + rate * (maximum(room - size, 0) / c.REGROW_TIMES + watch.span / c.RESTORE_TIMES)
    new.range_cut = clip(watch.span - where(tight, shrunk, grown), 0, watch.span)
    room = minimum(watch.span - new.range_cut, watch.max_offset)
    below = where(rate, room + now.integral_time * maximum(room + new.offset, 0), NEVER)
    above = where(rate, room + now.integral_time * maximum(room - new.offset, 0), NEVER)
    return below, above


def _washout(
    watch: Values, given: Values, now: Values, old: Values, new: Values, correction: Value
) -> None:
    """Property 2: a washout filter, which is fast only while the correction opposes the integrator.

    Otherwise it would remove a feedforward, which the teacher could replace only from an error.
    """
    rate = watch.trim_rate
    new.mean_correction = mean = old.mean_correction + rate * (correction - old.mean_correction)
    # The teacher's change without its proportional, derivative and tracking terms is its integrand.
    others = join(0, 0 * old.move, old.move, new.move, 0 * rate, given.correction)
    integrand = (new.valid_steps > 1) * (now.delta - others @ watch.teacher_model)
    new.integrand = (1 - rate) * old.integrand + integrand  # a PI's gain times its mean error
    opposed = mean * (new.integrand + c.OPPOSED * mean) < 0
    # A feedforward may be opposed while it fades. So with an offset, a conflict begins by growing.
    grows = maximum(1 - (watch.integral_rate > 0), mean * (correction - mean) > 0)
    goes_on = opposed * (grows + (old.conflict > c.CONFLICT_TIME))
    new.conflict = where(goes_on, old.conflict + rate, 0)
    fast = (new.conflict > c.CONFLICT_TIME) * minimum(rate / c.FAST_WASHOUT, c.MAX_RATE)
    new.trim = old.trim - fast * correction * (correction * mean > 0)
    # The integrator takes over what is removed. With `shift`, a network sees it as in training.
    new.shift = old.shift - watch.washout * correction - (rate > 0) * now.released
