"""From a sensor's log to a sending rule that runs on the device."""
