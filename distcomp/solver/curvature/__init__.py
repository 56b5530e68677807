"""How a Hessian or a preconditioner is measured, and what that may cost."""
