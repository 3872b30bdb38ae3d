"""The learners' forms for a fleet. Each learns an index for each state of each kind of sensor.

Prior knowledge, for all: the fleet's layout. That is each sensor's own layout and its weight, which
sensors are of one kind, and the channels. They read each sensor's cost in `info["sensor_costs"]`,
and whether it sent in `info["sent"]`.
"""
