template: |-
  Improve a safe but poor controller, the teacher, without wrecking the system.
  Start with `python train.py` in a clone, or with `pisrl-train` once installed, and add:

    domain=helicopter sigma=9e-3                    the paper's PI-SRL
    -m domain=car_parking sigma=9e-4,9e-3,9e-2      a sweep; launcher=joblib uses every core
    domain=my_plant.py:Plant                        your own batched torch domain
    domain=gym domain.entry_point=oven.py:Oven domain.teacher.kp=0.003 ... \
      algorithm=retune steps=1200                   better gains for your own PID
    domain=gym domain.id=Pendulum-v1 domain.teacher=my_pid.py:act \
      algorithm=pisrl_plus steps=5000               a network on top of any controller
    domain=fmu --help                               the keys for a plant that is an FMU
    resume=FOLDER                                   finish a stopped job or sweep
    resume=FOLDER episodes=2000                     extend a finished one

  A job watches the teacher, improves on it, and evaluates the final policy. Cases (states
  already seen) mark where the learned policy may act; elsewhere the teacher does.

    sigma             exploration noise: more learns faster and fails more often
    theta             how far from a case a state still counts as known, or auto
    eta               the most cases that a run keeps, or auto
    steps             the most steps that a run plays, all phases together
    episodes          improvement episodes for each run
    runs, seed        independent learners, and the seed that they derive from
    max_failures      a run ends at this failure
    demos             a log of control to start from; docs/logs.md lists the formats
    demo_observations, demo_actions, demo_rewards, demo_episodes        the log's columns
    trust_demos       true uses the log even if it contradicts the teacher
    start_from        a policy file to start from
    engine, device    auto, fused or torch; cpu or cuda
    ladder            true ends a serial sweep once a run has reached max_failures
    hydra.run.dir     the output folder (hydra.sweep.dir for a sweep); by default in outputs/

  Choices

  $APP_CONFIG_GROUPS
  Every setting, for the domain and algorithm given with --help. `null` leaves a value to the
  domain or algorithm. Nested keys take a dot: domain.wind=2009-3.

  $CONFIG
  docs/training.md explains every key. --hydra-help lists Hydra's own flags.
