"""Problems whose first level is affine in `x`."""
