"""The penalised simulation-error fit of a circuit whose parameters are splines, for a given set of terms."""
