"""What every verb starts from: the problem, its run folder, the plain flow and the surrogate so far."""
