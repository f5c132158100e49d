"""Small-matrix kernels, compiled loops, and the Riccati and Stein solvers."""
