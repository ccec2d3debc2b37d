"""Controllers that know the equations. They set the scale for learners, which never see them."""
