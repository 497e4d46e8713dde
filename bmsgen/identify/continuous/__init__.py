"""The two continuous-time methods: filter the signals, solve a convex problem, convert to a circuit."""
