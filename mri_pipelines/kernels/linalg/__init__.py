"""Dense linear algebra on small matrices: products, factorisations and non-negative least squares."""
