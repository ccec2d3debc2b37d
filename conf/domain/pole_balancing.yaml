name: pole_balancing
noise: 1.0  # scales all noise; 0 turns it off
