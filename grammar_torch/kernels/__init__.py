"""The chart's compiled passes, in a folder for each kind of device."""
