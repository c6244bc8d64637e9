"""The back ends that run the chart's passes, and all that they share."""
