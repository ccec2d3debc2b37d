name: car_parking
noise: 1.0         # scales all noise; 0 turns it off
action_noise: 0.1  # the standard deviation of the steering noise
