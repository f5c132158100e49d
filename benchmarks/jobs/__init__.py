"""Whole jobs, called as people call them: with no `jax.jit` of their own, and waits included.

sizes      models of 8 to 32 states, and a `Diffuse` start
fitting    fits with standard errors
waiting    first calls, with all their compilation
cores      what a second core gains

A job is a function that gives a list of `Figure`. It runs in a new process.
"""

# The module of each job.
JOBS = {
    "sizes": "sizes",
    "inertial": "sizes",
    "diffuse": "sizes",
    "fits": "fitting",
    "seasonal": "fitting",
    "notebook": "waiting",
    "study": "waiting",
    "lengths": "waiting",
    "imm": "waiting",
    "cores": "cores",
}
