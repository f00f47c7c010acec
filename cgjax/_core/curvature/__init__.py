"""The Hessian, as the check, standard errors and implicit derivatives use it."""
