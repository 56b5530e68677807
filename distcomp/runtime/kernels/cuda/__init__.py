"""The fused pass on a GPU: CUDA C, with each loss and transform traced into it."""
