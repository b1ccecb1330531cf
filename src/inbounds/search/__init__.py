"""The search. Each part imports only from those above it here.

settings               the tuned constants, each with its meaning
proposals, obstacles   what a goal is asked for and gives; how far a design is from passing
front, acquisition     Pareto fronts; what a design is worth, from samples of a posterior
misfit                 how far outputs are from measurements
models/                fitting the global surrogate and the local Gaussian processes to the trials
strategies/            where candidates come from: a prior, a trust region, particles, SLSQP
assessor, robust/      the verdict on a design: by one call; or over cases, builds and noise
goals/                 what each question wants, and which strategies it uses
planner, reruns        which calls those designs take; which stored calls are run again
preview                which calls a cheap model gets first
schedules, loop        when calls are sent; and the one loop that holds all of these
"""
