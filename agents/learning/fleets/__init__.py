"""The released import paths of the fleet learners' settings. The learners are in `fleets/`."""
