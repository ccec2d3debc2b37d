name: helicopter
wind: 2009-1  # calm, 2008-0 to 2008-9, 2009-0 to 2009-9, or a list of eight numbers
noise: 1.0    # scales the gusts; 0 turns them off
