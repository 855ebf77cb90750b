"""Where a round's updates come from: one class for each value of `updates`."""
