"""The Hessian, as the review and implicit derivatives use it: products with it, and solves."""
