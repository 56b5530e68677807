"""Where work runs and is kept: engines, compiled kernels, automatic differentiation and files."""
