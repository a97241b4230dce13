"""The canonical problem: evaluation, differences, sparsity and KKT residuals."""
