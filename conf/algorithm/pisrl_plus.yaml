# A guarded correction to your own controller. docs/how-it-works.md explains each key.
name: pisrl_plus
update: auto        # rehearsal, replay or gradient; auto takes gradient where steps are cheap
travel_price: auto  # in reward, for each unit that an action moves; auto weighs it against the gain
track: null         # which observed value follows which set-point: algorithm.track.level=setpoint
guard: true         # false lets the correction act everywhere; it is there to be measured
quick: false        # true uses nearly linear models and a shorter search, for a first try
fade: 3.0           # the correction is gone at this many thetas from the nearest case

units: auto         # hidden ones of the gradient update
gamma: auto         # the critics' discount
trace: auto         # lambda
rate: 0.7           # scales the step size
