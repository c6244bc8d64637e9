"""Which spans a batch has, how each one splits, and the order in which they are computed."""
