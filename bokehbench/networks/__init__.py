"""What every network shares: the weights format, layers, and the Task by which it is trained."""
