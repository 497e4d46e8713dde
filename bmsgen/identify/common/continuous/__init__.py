"""What the continuous-time methods share: the signals, a dense spline basis and the convex solver."""
