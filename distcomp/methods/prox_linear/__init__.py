"""The prox-linear method, its step solvers, and the tuning of its proximal weight."""
